"""The real command, in a forked process: a fresh one would spend most of its time importing Lightning."""

import json
from pathlib import Path

from tests.support.processes import forked


def run(*arguments, status=0, cwd=".", **environment):
    codes, output = forked("lightning_drmad", *arguments, environments=[environment], cwd=cwd)
    assert codes == [status], output
    return output


def results(folder="."):
    return [json.loads(path.read_text()) for path in sorted(Path(folder).glob("**/result.json"))]


def losses(result):
    return [entry["val_loss"] for entry in result["history"]]
