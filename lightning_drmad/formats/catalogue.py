"""Every format that users store, with the migrations from each of its earlier versions."""

from __future__ import annotations

import re
from typing import Any

from lightning_drmad.formats.versioned import Versioned


def _upgrade_callback_state_1(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"old_axes": True, "ranks": [rank | {"reached": None} for rank in old["ranks"]]}


def _without_own_settings(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"own_settings": {}}


def _upgrade_callback_state_2(old: dict[str, Any]) -> dict[str, Any]:
    ranks = [rank | {"tape": _whole_tape(rank["tape"])} if "tape" in rank else rank for rank in old["ranks"]]
    return _without_own_settings(old) | {"ranks": ranks}


def _whole_tape(tape: dict[str, Any]) -> dict[str, Any]:
    """An early tape has no loss scale for a step, and no order of rows for a draw."""
    steps = [(*step, 1.0)[:6] for step in tape["steps"]]
    return tape | {"steps": steps, "tickets": [draw and (*draw, None)[:4] for draw in tape["tickets"]]}


VALUES = Versioned("lightning-drmad values", 3, {1: lambda old: old | {"old_axes": True}, 2: _without_own_settings})
CALLBACK_STATE = Versioned(
    "lightning-drmad callback state", 3, {1: _upgrade_callback_state_1, 2: _upgrade_callback_state_2}
)


def _upgrade_online_state_2(old: dict[str, Any]) -> dict[str, Any]:
    """A search for the rate starts from where that release had steered it. Its copies of the weights are not needed."""
    updates = {
        "made": sum(not entry["diverged"] for entry in old["history"][1:]),
        "last": old["last_update"],
        "times": old["times"],
        "timed_until": old["timed_until"],
        "used": tuple(old["used"]),
        "steering": old["steering"],
    }
    sizes = {"traits": old["traits"], "rows": old["rows"]} if old.get("rows") else {}
    course = {"planned": old["planned"], "work": 0.0, "average_work": 0.0, "history": old["history"]}
    return course | {"updates": updates, "sizes": sizes, "rates": [], "average": {}, "fallback": {}}


ONLINE_STATE = Versioned(
    "lightning-drmad online state", 3, {1: lambda old: {"planned": None} | old, 2: _upgrade_online_state_2}
)


def _upgrade_tuning_state_3(old: dict[str, Any]) -> dict[str, Any]:
    renamed = {"warm_started" if name == "scouted" else name: content for name, content in old.items()}
    return renamed | {"untuned_weights": {}, "challenger": {}, "challenger_wins": False}


_NEW_IN_TUNING_STATE_2: dict[str, Any] = {
    "mode": "min",
    "two_level": False,
    "scouted": False,
    "fingerprints": [],
    "first_values": {},
}
TUNING_STATE = Versioned(
    "lightning-drmad tuning state",
    4,
    {
        1: lambda old: old | _NEW_IN_TUNING_STATE_2 | {"first_version": 1},
        2: lambda old: old | {"held_out_unit": "rows", "starts": {}},
        3: _upgrade_tuning_state_3,
    },
)


def key_of(override: str) -> str:
    """Return the setting that an override names: "trainer.devices" for "+trainer.devices=2"."""
    return override.partition("=")[0].lstrip("+~")


def _upgrade_command_1(command: dict[str, Any]) -> dict[str, Any]:
    """Convert a command of format 1, by spelling out what `experiment=omniglot` and the default patience meant."""
    overrides = [re.sub(r"^(\+*experiment=omniglot)$", r"\1_quarter_turn", each) for each in command["overrides"]]
    chosen = {key_of(override) for override in overrides if override != "experiment=noisy_pixels"}
    is_default_job = not command["flags"] and not chosen & {"experiment", "meta.patience"}
    return command | {"overrides": overrides + ["meta.patience=10"] * is_default_job}


def _upgrade_command_2(command: dict[str, Any]) -> dict[str, Any]:
    """Drop `reverse.compile`, which had no effect, and spell out an experiment that had a file of its own."""
    overrides = []
    for override in command["overrides"]:
        if override.lstrip("+") == "experiment=omniglot_quarter_turn":
            overrides += [override.removesuffix("_quarter_turn"), "~data.half_turn"]
            overrides += ["meta.resplit=false", "meta.refit=false"]
        elif key_of(override) != "reverse.compile":
            overrides.append(override)
    return command | {"overrides": overrides}


COMMAND = Versioned("lightning-drmad command", 3, {1: _upgrade_command_1, 2: _upgrade_command_2})
RESULT = Versioned("lightning-drmad result", 1)
WANDB_RUN = Versioned("lightning-drmad W&B run", 1)
