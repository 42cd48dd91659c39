"""Turns whatever ends a job into a few lines and an exit status."""

from __future__ import annotations

import io
import os
import signal
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, InstantiationException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from lightning_drmad.errors import DrMADError, DrMADWarning

_MOST_LINES = 14
_NOT_THE_USERS = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]), "<")
# Advice that does not fit a job which trains the same small model many times.
_SILENCED = (".*does not have many workers.*", ".*LeafSpec.*", ".*smaller than the logging interval.*")


@contextmanager
def explained() -> Iterator[None]:
    # Its own name, since the command sets Hydra's for itself and its ranks inherit that.
    os.environ.setdefault("DRMAD_FULL_ERROR", os.environ.get("HYDRA_FULL_ERROR", "0"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal that cannot show a name is no reason to fail
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except Exception as error:
        if os.environ["DRMAD_FULL_ERROR"] == "1":
            raise
        rank = os.environ.get("RANK") or os.environ.get("LOCAL_RANK", "0")
        print(
            f"drmad: error{'' if rank == '0' else f' on rank {rank}'}: {_message(error)}", file=sys.stderr, flush=True
        )
        sys.exit(1)


def _causes(error: BaseException) -> Iterator[BaseException]:
    while (cause := error.__cause__ or error.__context__) is not None:
        yield (error := cause)


def _message(error: BaseException) -> str:
    while isinstance(error, InstantiationException) and error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, HydraException | OmegaConfBaseException):  # they wrap our refusals, at every level
        error = next((cause for cause in _causes(error) if isinstance(cause, DrMADError)), error)
    if isinstance(error, DrMADError):
        return str(error)
    if isinstance(error, HydraException | OmegaConfBaseException | YAMLError):
        causes = [error, *([error.__cause__] if isinstance(error.__cause__, OmegaConfBaseException) else [])]
        lines = [line for cause in causes for line in str(cause).splitlines() if line.strip()]
        text = "\n".join(lines[:_MOST_LINES]).partition("\nConfig search path")[0]
        return text + ("\nIf that is a decimal comma, write a point instead." if "Ambiguous value" in text else "")
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_NOT_THE_USERS)]
    place = [f"  at {f.filename}, line {f.lineno}: {f.line}" for f in frames[-1:] if f.name != "<module>"]
    lost = ["Another rank has ended; its own message gives the cause."] if "gloo" in str(error).lower() else []
    lines = f"{type(error).__name__}: {error}".splitlines()[:_MOST_LINES]
    return "\n".join([*lines, *place, *lost, "Set HYDRA_FULL_ERROR=1 for the traceback."])


def tidy_warnings() -> None:
    def one_line(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> str:
        return f"{'warning' if issubclass(category, DrMADWarning) else category.__name__}: {message}\n"

    warnings.formatwarning = one_line
    for pattern in _SILENCED:
        warnings.filterwarnings("ignore", pattern)
