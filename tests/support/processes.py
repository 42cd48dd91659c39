"""Real processes, which meet on the loopback address."""

import contextlib
import os
import signal
import socket
import subprocess
import sys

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
