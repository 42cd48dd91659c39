"""Real processes, which meet on the loopback address."""

import contextlib
import multiprocessing
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile

TIMEOUT = 240


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def start(*arguments, cwd=None, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PL_")}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=inherited | {"MASTER_PORT": free_port()} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, succeeds=True):
    """The output, which ends only when every rank has closed it: a rank that hangs fails the test."""
    try:
        output, _ = process.communicate(timeout=TIMEOUT)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert (process.returncode == 0) == succeeds, output
    return output


def python(*arguments, succeeds=True, **options):
    return finish(start(*arguments, **options), succeeds)


def drmad(*arguments, **options):
    return python("-m", "lightning_drmad", *arguments, **options)


def fork_server():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_drmad.command.run_job", "torch._dynamo", "pytest"])
    return context


def _run_module(arguments, folder, environment, output):
    os.chdir(folder)
    os.environ.update(environment)
    with open(output, "a") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__")


def forked(*arguments, environments=({},), cwd="."):
    """As `python -m`, once in each environment and with the imports done. It gives the exit codes and the output."""
    with tempfile.NamedTemporaryFile("r") as output:
        shared = list(map(str, arguments)), os.path.abspath(cwd)
        processes = [
            fork_server().Process(target=_run_module, args=(*shared, each, output.name)) for each in environments
        ]
        for process in processes:
            process.start()
        for process in processes:
            process.join(TIMEOUT)
            process.kill()
        return [process.exitcode for process in processes], output.read()


def as_torchrun(nodes, each):
    """The environments that torchrun gives its ranks."""
    shared = {"TORCHELASTIC_RUN_ID": "test", "MASTER_PORT": free_port(), "WORLD_SIZE": nodes * each}
    ranks = (
        shared | {"RANK": rank, "GROUP_RANK": rank // each, "LOCAL_RANK": rank % each, "LOCAL_WORLD_SIZE": each}
        for rank in range(nodes * each)
    )
    return [{name: str(value) for name, value in rank.items()} for rank in ranks]
