"""The command's settings. Hydra refuses any other key, and a value of the wrong type."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf


@dataclass
class Meta:
    steps: int | None = None
    held_out: float = 0.2
    patience: int | None = 10
    resplit: bool = False
    refit: bool = False
    optimizer: Any = None


@dataclass
class Online:
    fits: int = 1


@dataclass
class Server:
    clients: int = 0
    client_size: int | None = None
    processes: int = 1
    nodes: int = 1


@dataclass
class Config:
    seed: int = 0
    threads: int | None = None
    label: str = "tuned"
    tuner: str = "meta"
    monitor: str = "val_loss"
    mode: str | None = None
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
    ConfigStore.instance().store(name="drmad_schema", node=Config)


def as_settings(config: DictConfig) -> dict[str, Any]:
    """Plain data, with a `--config-name` of the user's own held to the schema too."""
    checked = OmegaConf.merge(OmegaConf.structured(Config), config)
    return cast(dict[str, Any], OmegaConf.to_container(checked, resolve=True, throw_on_missing=True))
