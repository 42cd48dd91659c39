from html.parser import HTMLParser
from pathlib import Path

import pytest
import torch

from lightning_drmad import L2, DrMADError, ExampleWeights, write_report
from tests.kinds.test_kinds import Weighted
from tests.meta.test_meta_trainer import tune

HOSTILE = "<script>alert(1)<\\script> $\\frac$ & größe"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts += [text.strip()] if text.strip() else []


def test_names_stay_text_and_the_page_needs_no_other_file():
    result, _, _ = tune(declared={HOSTILE: L2()}, steps=1)
    result.history[1]["warnings"].append(HOSTILE)
    result.hyperparameters[f"{HOSTILE}/net.0.weight"] = torch.arange(8.0)
    result.history[0]["validation_examples"] = 1000
    write_report(result, "report.html", title=HOSTILE, input_names=[*"abcdefg", HOSTILE])
    page = Page("report.html")
    assert "script" not in page.tags
    assert page.texts[page.texts.index("Most penalised inputs") + 4] == HOSTILE
    assert page.texts[page.texts.index("Least penalised inputs") + 4] == "a"
    assert f"Step 1: {HOSTILE}" in page.texts
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 2
    with pytest.raises(DrMADError, match="2 input_names"):
        write_report(result, "report.html", input_names=["a", "b"])


def test_the_most_suspect_examples_come_first():
    result, _, _ = tune(Weighted, declared={"x": ExampleWeights()}, steps=0)
    result.hyperparameters["x"][17] = -3
    write_report(result, "report.html")
    texts = Page("report.html").texts
    assert texts[texts.index("Most suspect examples") + 5 :][:3] == ["1", "17", "0.0474"]


def test_inputs_are_not_ranked_on_weak_evidence():
    result, _, _ = tune(steps=0)
    result.hyperparameters["l2/net.0.weight"] = torch.tensor([0.0] * 7 + [5.0])
    write_report(result, "few.html")
    assert any("too weak to rank" in text and "14 validation" in text for text in Page("few.html").texts)
    assert "Most penalised inputs" not in Page("few.html").texts
    result.history[0]["validation_examples"] = 1000
    write_report(result, "many.html")
    texts = Page("many.html").texts
    assert texts[texts.index("Most penalised inputs") + 4 :][:3] == ["7", "148", "Least penalised inputs"]
    assert texts[texts.index("Least penalised inputs") + 2] == "None stands out."


def test_the_summary_and_the_report_speak_in_the_users_units():
    result, _, _ = tune(declared={"l2": L2(init=0.05)}, steps=0)
    assert "l2/net.0.weight: a typical strength of 0.05, from 0.05 to 0.05" in str(result)
    write_report(result, "report.html")
    texts = Page("report.html").texts
    assert texts.index("What changed") < texts.index("0.05") < texts.index("What to do next") < texts.index("Warnings")
    assert not any("θ" in text or "level" in text for text in [*texts, str(result)])
