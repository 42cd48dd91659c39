"""The entry point of the `drmad` command, whose parts are in `command/`."""

from __future__ import annotations

import os
import sys
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from lightning_drmad import __version__
from lightning_drmad.command import arguments, config_files, limits, schema, sweeps
from lightning_drmad.command.failures import explained
from lightning_drmad.command.ranking import REGISTRATION


def _job(config: DictConfig) -> float:
    """Run one job from the config that Hydra composed, and return the number that a sweeper optimises."""
    limits.check_resolved(config)
    settings, hydra_config = schema.as_settings(config), HydraConfig.get()
    if settings["tuner"] == "online" and _leaves_the_choice_to_online(settings, hydra_config):
        settings["hyperparameters"] = None
    sweeps.refuse_impossible(settings, hydra_config)
    folder = Path(hydra_config.runtime.output_dir)
    if arguments.is_first_rank():
        arguments.save_command(folder, hydra_config)
    from lightning_drmad.command.run_job import run_job  # late, so that --help need not import Lightning

    return run_job(settings, folder, group=sweeps.group_name(hydra_config))


def _leaves_the_choice_to_online(settings: dict[str, Any], hydra_config: HydraConf) -> bool:
    """Whether the model is the user's own, and they have neither chosen nor changed the default `hyperparameters`."""
    default = yaml.safe_load((files("lightning_drmad.conf") / "hyperparameters/l2.yaml").read_bytes())
    is_named = any(word.lstrip("+").startswith("hyperparameters") for word in hydra_config.overrides.task)
    is_recipe = str((settings["model"] or {}).get("_target_")).startswith("lightning_drmad.recipes.")
    return settings["hyperparameters"] == default and not (is_named or is_recipe)


def main() -> None:
    """Run the job, or sweep, that the command line describes. A job returns its score to sweepers."""
    if "--version" in sys.argv[1:]:
        print(f"lightning-drmad {__version__}")
        return
    with explained(), arguments.prepared(sys.argv[1:]) as prepared:
        is_sweep = {"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(prepared) and REGISTRATION not in prepared
        sys.argv[1:] = prepared + [REGISTRATION] * bool(is_sweep)
        os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach `explained`
        schema.register()
        config_files.register()
        limits.register()
        with arguments.text_as_help():
            hydra.main(config_path="pkg://lightning_drmad.conf", config_name="config", version_base="1.3")(_job)()
