"""Turns the command's errors into short messages and an exit status, and shortens its warnings."""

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

from lightning_drmad.base.errors import DrMADError, DrMADWarning

_MOST_LINES = 14
_LIBRARY_PATHS = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]), "<")
# Advice that does not fit a job which trains the same small model many times.
_SILENCED = (".*does not have many workers.*", ".*LeafSpec.*", ".*smaller than the logging interval.*")


@contextmanager
def explained() -> Iterator[None]:
    """Catch any error in the block, print a short message, and exit with status 1, or with 130 after Ctrl-C.

    If the user has set `HYDRA_FULL_ERROR=1`, an error is raised with its traceback instead.
    """
    # Keep the user's choice under another name: the command sets HYDRA_FULL_ERROR itself, and its ranks inherit that.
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
    """Return the text to print for an error. An unexpected error also names the line of the user's code, if any."""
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
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_LIBRARY_PATHS)]
    place = [f"  at {f.filename}, line {f.lineno}: {f.line}" for f in frames[-1:] if f.name != "<module>"]
    lost = ["Another rank has ended; its own message gives the cause."] if "gloo" in str(error).lower() else []
    lines = f"{type(error).__name__}: {error}".splitlines()[:_MOST_LINES]
    return "\n".join([*lines, *place, *lost, "Set HYDRA_FULL_ERROR=1 for the traceback."])


def tidy_warnings() -> None:
    """Print warnings without their source lines, and hide those that do not apply to a tuning job."""

    def one_line(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> str:
        return f"{'warning' if issubclass(category, DrMADWarning) else category.__name__}: {message}\n"

    warnings.formatwarning = one_line
    for pattern in _SILENCED:
        warnings.filterwarnings("ignore", pattern)
