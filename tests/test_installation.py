"""The package works from a wheel and from a git URL, away from the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from tests.support.command import results
from tests.support.docs import ROOT
from tests.support.processes import python


def test_the_wheel_built_from_a_git_url_runs_the_default_job(tmp_path):
    shutil.copytree(ROOT / "lightning_drmad", "source/lightning_drmad", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, "source")
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
        subprocess.run(["git", *command.split()], cwd="source", check=True, capture_output=True)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", f"git+file://{tmp_path}/source"], check=True)
    (wheel,) = Path().glob("*.whl")
    assert {name.split("/")[0] for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == {
        "lightning_drmad"
    }
    subprocess.run([*pip, "install", "--no-deps", "--target", "installed", wheel], check=True)
    shutil.rmtree("source")

    installed = {"PYTHONPATH": str(tmp_path / "installed")}
    assert python("-c", "import lightning_drmad as d; print(d.__file__)", **installed).startswith(
        installed["PYTHONPATH"]
    )
    python("installed/bin/drmad", "meta.steps=0", "trainer.max_steps=5", "hydra.run.dir=run", **installed)
    assert results("run")[0]["n_hyperparameters"] == 934
    assert Path("run/report.html").exists()
