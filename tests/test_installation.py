"""The package works from a wheel and from a git URL, away from the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from tests.support.command import results
from tests.support.docs import ROOT
from tests.support.processes import python


def test_the_wheel_built_from_a_git_url_runs_both_tuners(tmp_path):
    places = {
        "lightning_drmad": "lightning_drmad",
        "conf": "lightning_drmad/conf",
        "recipes": "lightning_drmad/recipes",
    }
    expected = set()
    for folder, place in places.items():
        copied = shutil.copytree(ROOT / folder, Path("source", folder), ignore=shutil.ignore_patterns("__pycache__"))
        expected |= {f"{place}/{path.relative_to(copied)}" for path in copied.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, "source")
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
        subprocess.run(["git", *command.split()], cwd="source", check=True, capture_output=True)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", f"git+file://{tmp_path}/source"], check=True)
    (wheel,) = Path().glob("*.whl")
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == expected
    subprocess.run([*pip, "install", "--no-deps", "--target", "installed", wheel], check=True)
    shutil.rmtree("source")

    installed = {"PYTHONPATH": str(tmp_path / "installed")}
    found = python("-c", "import lightning_drmad.conf as conf; print(conf.__file__)", **installed)
    assert found.startswith(installed["PYTHONPATH"])
    for tuner in ("meta", "online"):
        settings = f"tuner={tuner} meta.steps=0 trainer.max_steps=5 hydra.run.dir={tuner}"
        python("installed/bin/drmad", *settings.split(), **installed)
        assert results(tuner)[0]["n_hyperparameters"] == 934
        assert Path(tuner, "report.html").exists()
