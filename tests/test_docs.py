import dataclasses
import inspect
import re
import shlex
import sys
from pathlib import Path

import pytest
import yaml

import lightning_drmad
from lightning_drmad.command import schema
from tests.report.test_report import Page
from tests.support.command import results, run
from tests.support.docs import ROOT, blocks
from tests.support.models import seed

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


@pytest.fixture
def project(tmp_path, monkeypatch):
    Path("project.py").write_text(blocks("docs/tutorial.md", "python")[0])
    monkeypatch.syspath_prepend(tmp_path)
    seed()
    yield
    sys.modules.pop("project", None)


def test_the_tutorial_works_as_written(project):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/table.yaml").write_text(*blocks("docs/tutorial.md", "yaml"))
    run(*shlex.split(*blocks("docs/tutorial.md", "bash"))[1:])
    (result,) = results()
    untuned = result["history"][0]["test_loss"]
    assert max(result["history"][result["best_step"]]["test_loss"], result["refit"]["test_loss"]) < untuned
    names = {}
    exec("\n".join(blocks("docs/tutorial.md", "python")[1:]), names)
    model, data = names["model"], names["Table"]()
    loss = model.training_step(next(iter(data.test_dataloader())), 0)
    assert loss.item() == pytest.approx(result["refit"]["test_loss"])
    assert names["tuned"] < names["plain"]
    for report in ("online.html", "run/report.html"):
        assert any("too weak to rank" in text for text in Page(report).texts)


def test_the_readmes_example_prints_what_it_says(capsys):
    exec(*blocks("README.md", "python"), {})
    printed, (shown,) = capsys.readouterr().out, blocks("README.md", "text")
    ending = re.sub(r"The report lists.*", "", printed[printed.index("Test loss") :])  # a warning depends on rounding
    assert re.sub(r"[\d.e-]+", "", shown).split() == re.sub(r"[\d.e-]+", "", ending).split()
    plain, tuned = map(float, re.search(r"([\d.]+) without the callback, and ([\d.]+)", printed).groups())
    assert tuned < 0.7 * plain


@pytest.mark.parametrize("page", ["api.md", "scaling.md", "choosing.md", "bad-data.md"])
def test_the_examples_run(page, project):
    names = {}
    exec("\n".join(blocks(f"docs/{page}", "python")), names)
    assert {"result", "comparison"} & set(names)


def test_every_listed_problem_quotes_a_real_message():
    source = " ".join(path.read_text(encoding="utf-8") for path in (ROOT / "lightning_drmad").rglob("*.py"))
    joined = re.sub(r'"\s+f?"', "", source)
    quotes = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs/problems.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert len(quotes) > 20 and [quote for quote in quotes if quote not in joined] == []


def test_the_reference_has_every_public_name_and_argument():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("api.md", "scaling.md"))
    for name in lightning_drmad.__all__:
        public = getattr(lightning_drmad, name)
        callables = [] if name.startswith("DrMAD") and name != "DrMAD" else [public, getattr(public, "fit", public)]
        arguments = {argument for each in callables for argument in inspect.signature(each).parameters} - {"self"}
        assert [word for word in (name, *arguments) if not re.search(rf"\b{word}\b", text)] == []


def test_the_reference_has_every_config_key():
    keys = [field.name for field in dataclasses.fields(schema.Config) if field.name not in ("meta", "online", "server")]
    keys += [
        f"{part.__name__.lower()}.{field.name}"
        for part in (schema.Meta, schema.Online, schema.Server)
        for field in dataclasses.fields(part)
    ]
    for path in (*ROOT.glob("conf/data/*.yaml"), *ROOT.glob("conf/model/*.yaml")):
        keys += [
            f"{path.parent.name}.{key}"
            for key in yaml.safe_load(path.read_text())
            if key not in ("defaults", "_target_")
        ]
    text = (ROOT / "docs/command.md").read_text(encoding="utf-8")
    assert [key for key in keys if f"`{key}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
