"""Prepares the command line before Hydra reads it, and saves it so that `resume=` can repeat it.

A *flag* is an option such as `--config-dir`, and an *override* is a setting such as `seed=1`.
"""

from __future__ import annotations

import itertools
import json
import os
import re
import sys
import tempfile
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from lightning_drmad.base.errors import DrMADError
from lightning_drmad.base.files import write_atomically
from lightning_drmad.base.patches import shadowed
from lightning_drmad.command import limits
from lightning_drmad.formats.catalogue import COMMAND, key_of

_COMMAND_FILE = "command.json"
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")
_PATH_KEYS = ("data.root", "hydra.run.dir", "hydra.sweep.dir", "reverse.spill_dir", "resume", "values")
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


def is_first_rank() -> bool:
    """Return whether this process is rank 0. It reads the environment, so it works before any process group exists."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


@contextmanager
def prepared(given: list[str]) -> Iterator[list[str]]:
    """Yield the arguments to give to Hydra, after checking and quoting the overrides and expanding `resume=`.

    It also makes the user's folders importable, and for `resume=` changes to the job's original working folder.
    """
    flags, overrides = _flags_and_overrides(given)
    for override in overrides:
        limits.check_override(override)
        if re.fullmatch(r"[^=]+=-?\d+,0\d+", override):
            raise DrMADError(f"{override} has a decimal comma, which Hydra reads as a list. Write a point instead.")
    resumed = next((override.partition("=")[2] for override in overrides if key_of(override) == "resume"), None)
    if resumed is not None:
        flags, overrides = _resumed_command(Path(resumed.strip("'\"")).expanduser().resolve(), flags, overrides)
    _make_importable([Path.cwd(), *(folder for path in _config_folders(flags) for folder in (path.parent, path))])
    overrides = [_quoted(override) for override in overrides]
    if is_first_rank():
        yield flags + overrides
        return
    # Hydra makes a folder for every process, but rank 0 alone should leave one.
    with tempfile.TemporaryDirectory() as scratch:
        elsewhere = [_quoted(f"hydra.{mode}.dir={scratch}") for mode in ("run", "sweep")]
        yield flags + _overridden(overrides, [*elsewhere, "hydra/hydra_logging=disabled"])


def _flags_and_overrides(given: list[str]) -> tuple[list[str], list[str]]:
    """Separate the flags from the overrides, and make the flags' folders absolute.

    Hydra's parser wants the overrides together, but users and Lightning mix them with the flags.
    """
    flags: list[str] = []
    overrides: list[str] = []
    for argument in given:
        is_flag_value = bool(flags) and flags[-1] in (*_FOLDER_FLAGS, *_NAME_FLAGS)
        if argument.startswith("--") and "=" in argument:
            flags += argument.split("=", 1)
        elif is_flag_value or ("=" not in argument and not argument.startswith("~")):
            flags.append(argument)
        else:
            overrides.append(argument)
    absolute = [
        str(Path(flag).expanduser().resolve()) if previous in _FOLDER_FLAGS else flag
        for previous, flag in zip(["", *flags], flags)
    ]
    return absolute, overrides


def _config_folders(flags: list[str]) -> list[Path]:
    return [Path(value) for flag, value in itertools.pairwise(flags) if flag in _FOLDER_FLAGS]


def _quoted(override: str) -> str:
    """Quote an override's value if Hydra's grammar would refuse it, as it does accents and brackets in a path."""
    key, _, value = override.partition("=")
    plain = value.isascii() and not (key_of(override) in _PATH_KEYS and re.search(r"[^\w /.:,${}-]", value))
    if plain or value[0] in "'\"[{":
        return override
    return f"{key}='" + value.replace("'", "\\'") + "'"


def _overridden(earlier: list[str], later: list[str]) -> list[str]:
    replaced = {key_of(override) for override in later}
    return [override for override in earlier if key_of(override) not in replaced] + later


def _make_importable(folders: list[Path]) -> None:
    """Add folders to the import path of this process and its children, so that `_target_` finds the user's code."""
    missing = [str(folder) for folder in dict.fromkeys(folders) if str(folder) not in sys.path]
    sys.path += missing
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *missing]))


def _resumed_command(folder: Path, flags: list[str], overrides: list[str]) -> tuple[list[str], list[str]]:
    """Return the flags and overrides saved in `folder`, with the new ones on top, and enter its working folder."""
    path = folder / _COMMAND_FILE
    if not is_first_rank() and not path.exists():
        raise DrMADError(f"This node cannot see {folder}. Repeat the original command with hydra.run.dir=FOLDER.")
    try:
        saved = COMMAND.unwrap(json.loads(path.read_text(encoding="utf-8")), path)
    except (OSError, ValueError) as error:
        raise DrMADError(f"Cannot resume: {path} is missing or corrupt. Give resume= a job's own folder.") from error
    if Path(saved["working_folder"]).is_dir():
        os.chdir(saved["working_folder"])  # for relative paths in the settings
    new = [override for override in overrides if key_of(override) != "resume"]
    return saved["flags"] + flags, _overridden(saved["overrides"], [*new, f"hydra.run.dir={folder}"])


def overrides_in(folder: Path) -> list[str]:
    """Return the overrides of the job whose folder this is."""
    path = folder / _COMMAND_FILE
    return COMMAND.unwrap(json.loads(path.read_bytes()), path)["overrides"]


def save_command(folder: Path, hydra_config: Any) -> None:
    """Save the command line in the job's folder, for `resume=` to repeat.

    Once the job has a saved state, its command is not replaced, so a resume that is refused cannot spoil it.
    """
    flags, _ = _flags_and_overrides(sys.argv[1:])
    kept = [part for pair in itertools.pairwise(flags) if pair[0] in (*_FOLDER_FLAGS, *_NAME_FLAGS) for part in pair]
    command = {
        "working_folder": hydra_config.runtime.cwd,
        "flags": kept,
        "overrides": list(hydra_config.overrides.task),
    }
    if not any(folder.rglob("state.pt")) or not (folder / _COMMAND_FILE).exists():
        write_atomically(folder / _COMMAND_FILE, json.dumps(COMMAND.wrap(command), indent=2))


def text_as_help() -> AbstractContextManager[None]:
    """Return a context in which argparse is given each help text as a string.

    Hydra 1.3 passes an object that makes the text later, which Python 3.14 refuses.
    """
    add_argument = ArgumentParser.add_argument

    def add_with_text(parser: ArgumentParser, *names: Any, **options: Any) -> Any:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return add_argument(parser, *names, **options)

    return shadowed(ArgumentParser, "add_argument", add_with_text)
