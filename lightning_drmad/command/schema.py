"""The schema of the command's settings. Hydra refuses any other key, and a value of the wrong type.

docs/command.md explains each setting.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf


@dataclass
class Meta:
    """The settings under `meta`, which configure the outer loop, also of a budget of `Online` fits."""

    steps: int | None = None
    fits: int | None = None
    held_out: float | None = None
    patience: int | None = 5
    keep: str = "best"
    resplit: bool = False
    refit: bool = False
    optimizer: Any = None


@dataclass
class Online:
    """The settings under `online`, which apply with `tuner=online`."""

    fits: int = 1
    max_cost: float | None = None
    average: bool = True
    held_out: float | None = None


@dataclass
class Server:
    """The settings under `server`. With `clients` above 0, the job uses `HyperparameterServer`."""

    clients: int = 0
    client_size: int | None = None
    processes: int = 1
    nodes: int = 1


@dataclass
class Config:
    """All of the command's settings. A field of type `Any` describes one or more objects by `_target_`."""

    seed: int = 0
    threads: int | None = None
    label: str = "tuned"
    tuner: str = "meta"
    monitor: str = "val_loss"
    mode: str | None = None
    values: str | None = None
    self_check: bool = True
    store_batches: bool = False
    model: Any = MISSING
    data: Any = MISSING
    trainer: Any = MISSING
    hyperparameters: Any = None
    reverse: Any = MISSING
    logger: Any = None
    meta: Meta = field(default_factory=Meta)
    online: Online = field(default_factory=Online)
    server: Server = field(default_factory=Server)
    comparisons: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)


def register() -> None:
    """Store the schema in Hydra, under the name by which config files include it."""
    ConfigStore.instance().store(name="drmad_schema", node=Config)


def as_settings(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain, resolved data.

    It is checked against the schema here, since a user's own `--config-name` may not include that.
    """
    checked = OmegaConf.merge(OmegaConf.structured(Config), config)
    return cast(dict[str, Any], OmegaConf.to_container(checked, resolve=True, throw_on_missing=True))
