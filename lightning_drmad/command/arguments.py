"""Completes the command line before Hydra reads it."""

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

from lightning_drmad.command import limits
from lightning_drmad.errors import DrMADError
from lightning_drmad.files import Versioned, write_atomically
from lightning_drmad.patches import shadowed


def _as_in_version_1(command: dict[str, Any]) -> dict[str, Any]:
    """Spells out what `experiment=omniglot` and the default job's patience meant then."""
    overrides = [re.sub(r"^(\+*experiment=omniglot)$", r"\1_quarter_turn", each) for each in command["overrides"]]
    chosen = {key_of(override) for override in overrides if override != "experiment=noisy_pixels"}
    is_default_job = not command["flags"] and not chosen & {"experiment", "meta.patience"}
    return command | {"overrides": overrides + ["meta.patience=10"] * is_default_job}


COMMAND = Versioned("lightning-drmad command", 2, {1: _as_in_version_1})
_COMMAND_FILE = "command.json"
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")
_PATH_KEYS = ("data.root", "hydra.run.dir", "hydra.sweep.dir", "reverse.spill_dir", "resume")
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


@contextmanager
def prepared(given: list[str]) -> Iterator[list[str]]:
    flags, overrides = _parted(given)
    for override in overrides:
        limits.check_override(override)
        if re.fullmatch(r"[^=]+=-?\d+,0\d+", override):
            raise DrMADError(f"{override} has a decimal comma, which Hydra reads as a list. Write a point instead.")
    resumed = next((override.partition("=")[2] for override in overrides if key_of(override) == "resume"), None)
    if resumed is not None:
        flags, overrides = _resuming(Path(resumed.strip("'\"")).expanduser().resolve(), flags, overrides)
    _make_importable([Path.cwd(), *(folder for path in _folders(flags) for folder in (path.parent, path))])
    overrides = [_quoted(override) for override in overrides]
    if is_first_rank():
        yield flags + overrides
        return
    # Hydra makes a folder for every process, but rank 0 alone should leave one.
    with tempfile.TemporaryDirectory() as scratch:
        elsewhere = [_quoted(f"hydra.{mode}.dir={scratch}") for mode in ("run", "sweep")]
        yield flags + _overridden(overrides, [*elsewhere, "hydra/hydra_logging=disabled"])


def _parted(given: list[str]) -> tuple[list[str], list[str]]:
    """Flags and overrides. Hydra's parser wants the overrides together, but users and Lightning mix them."""
    flags: list[str] = []
    overrides: list[str] = []
    for argument in given:
        takes_it = bool(flags) and flags[-1] in (*_FOLDER_FLAGS, *_NAME_FLAGS)
        if argument.startswith("--") and "=" in argument:
            flags += argument.split("=", 1)
        elif takes_it or ("=" not in argument and not argument.startswith("~")):
            flags.append(argument)
        else:
            overrides.append(argument)
    absolute = [
        str(Path(flag).expanduser().resolve()) if previous in _FOLDER_FLAGS else flag
        for previous, flag in zip(["", *flags], flags)
    ]
    return absolute, overrides


def _folders(flags: list[str]) -> list[Path]:
    return [Path(value) for flag, value in itertools.pairwise(flags) if flag in _FOLDER_FLAGS]


def _quoted(override: str) -> str:
    """Hydra's grammar refuses accents and brackets in a value, but folders have them."""
    key, _, value = override.partition("=")
    plain = value.isascii() and not (key_of(override) in _PATH_KEYS and re.search(r"[^\w /.:,${}-]", value))
    if plain or value[0] in "'\"[{":
        return override
    return f"{key}='" + value.replace("'", "\\'") + "'"


def _overridden(earlier: list[str], later: list[str]) -> list[str]:
    replaced = {key_of(override) for override in later}
    return [override for override in earlier if key_of(override) not in replaced] + later


def _make_importable(folders: list[Path]) -> None:
    """So that `_target_` finds the user's modules, here and in any process started from here."""
    missing = [str(folder) for folder in dict.fromkeys(folders) if str(folder) not in sys.path]
    sys.path += missing
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *missing]))


def _resuming(folder: Path, flags: list[str], overrides: list[str]) -> tuple[list[str], list[str]]:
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


def save_command(folder: Path, hydra_config: Any) -> None:
    """What `resume=` repeats. The first command stands, so a refused resume cannot spoil it."""
    flags, _ = _parted(sys.argv[1:])
    kept = [part for pair in itertools.pairwise(flags) if pair[0] in (*_FOLDER_FLAGS, *_NAME_FLAGS) for part in pair]
    command = {
        "working_folder": hydra_config.runtime.cwd,
        "flags": kept,
        "overrides": list(hydra_config.overrides.task),
    }
    if not any(folder.rglob("state.pt")) or not (folder / _COMMAND_FILE).exists():
        write_atomically(folder / _COMMAND_FILE, json.dumps(COMMAND.wrap(command), indent=2))


def text_as_help() -> AbstractContextManager[None]:
    """A context in which argparse is given each help string as text.

    Hydra 1.3 passes an object that makes the text later, which Python 3.14 refuses.
    """
    add_argument = ArgumentParser.add_argument

    def add_with_text(parser: ArgumentParser, *names: Any, **options: Any) -> Any:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return add_argument(parser, *names, **options)

    return shadowed(ArgumentParser, "add_argument", add_with_text)
