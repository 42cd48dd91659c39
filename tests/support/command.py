"""The real command, in a forked process: a fresh one would spend most of its time importing Lightning."""

import json
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

from tests.support.processes import TIMEOUT


def _main(arguments, folder, environment, output):
    from lightning_drmad.cli import main

    os.chdir(folder)
    os.environ.update(environment)
    with open(output, "w") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    sys.argv = ["drmad", *arguments]
    main()


def run(*arguments, status=0, cwd=".", **environment):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_drmad.command.job", "torch._dynamo", "pytest"])
    with tempfile.NamedTemporaryFile("r") as output:
        process = context.Process(
            target=_main, args=(list(map(str, arguments)), os.path.abspath(cwd), environment, output.name)
        )
        process.start()
        process.join(TIMEOUT)
        process.kill()
        text = output.read()
    assert process.exitcode == status, text
    return text


def results(folder="."):
    return [json.loads(path.read_text()) for path in sorted(Path(folder).glob("**/result.json"))]


def losses(result):
    return [entry["val_loss"] for entry in result["history"]]
