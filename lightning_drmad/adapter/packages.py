"""Lets this library work with either of Lightning's two packages, `lightning.pytorch` and `pytorch_lightning`.

They hold the same code, but their classes are unrelated, so `isinstance` with one package's class fails for the other's
objects. The functions here therefore name a class by its path within a package, such as "callbacks.Timer".
"""

from __future__ import annotations

import sys
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lightning_utilities.core import rank_zero
from packaging.version import Version

from lightning_drmad.base.errors import DrMADError

# The four classes are for annotations. To test an object, use `is_a`.
__all__ = ["Callback", "LightningDataModule", "LightningModule", "Logger", "Trainer"]

PACKAGES = ("lightning.pytorch", "pytorch_lightning")
ROOT_PACKAGES = ("lightning", "pytorch_lightning", "lightning_fabric")
_OLDEST, _NEWEST = (2, 3), (2, 6)


def _import_both() -> None:
    """Imports both packages, and keeps the Python logger of the one that the user has imported already.

    Otherwise the package imported last would take over the messages of both, and undo the user's logging settings.
    """
    in_use = rank_zero.log if any(package in sys.modules for package in PACKAGES) else None
    for package in reversed(PACKAGES):
        import_module(package)
    rank_zero.log = in_use or rank_zero.log


_import_both()
import pytorch_lightning  # noqa: E402
from lightning.pytorch import LightningDataModule, LightningModule, Trainer  # noqa: E402
from lightning.pytorch.loggers import Logger  # noqa: E402

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    import lightning.pytorch

    class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):
        """The base of this library's callbacks, which a Trainer from either package accepts."""


def located(package: str, path: str) -> Any:
    """The object that `package` has at a path such as "callbacks.Timer"; None if this version has nothing there."""
    module, _, name = f"{package}.{path}".rpartition(".")
    try:
        return getattr(import_module(module), name, None)
    except ModuleNotFoundError:
        return None


@cache
def classes(*paths: str) -> tuple[type, ...]:
    """The classes at these paths, in both packages."""
    return tuple(found for path in paths for package in PACKAGES if (found := located(package, path)))


def is_a(thing: object, *paths: str) -> bool:
    """Whether `thing` is an instance of a class at one of these paths, in either package."""
    return isinstance(thing, classes(*paths))


def package_of(thing: object) -> str | None:
    """The name of the Lightning package that a class, or an object's class, is built on; None if there is none."""
    for base in (thing if isinstance(thing, type) else type(thing)).__mro__:
        for package in PACKAGES:
            if base.__module__.startswith(f"{package}."):
                return package
    return None


def beside(thing: object, path: str) -> Any:
    """The object at `path` in the Lightning package that `thing` comes from, or else in `lightning.pytorch`."""
    return located(package_of(thing) or PACKAGES[0], path)


def retargeted(node: Any, package: str | None) -> Any:
    """Hydra config data with every `_target_` in either Lightning package changed to the same thing in `package`."""
    if isinstance(node, list):
        return [retargeted(child, package) for child in node]
    if not isinstance(node, dict) or package is None:
        return node
    node = {key: retargeted(child, package) for key, child in node.items()}
    for other in PACKAGES:
        if str(node.get("_target_")).startswith(f"{other}."):
            node["_target_"] = package + node["_target_"].removeprefix(other)
    return node


def refuse_mixture(**parts: object) -> None:
    """Raises `DrMADError` if the named parts come from both packages. Lightning's own errors do not name that cause."""
    found = {package_of(part): name for name, part in reversed(parts.items())}
    if all(package in found for package in PACKAGES):
        first, second = PACKAGES
        raise DrMADError(
            f"The {found[first]} comes from {first}, but the {found[second]} from {second}. Either package works, but "
            "not both in one fit. Import them from the same one."
        )


def refuse_unknown_version(trainer: Trainer) -> None:
    """Raises `DrMADError` for an untested version of Lightning, which may lack the private names that are patched."""
    version = beside(trainer, "__version__")
    if not _OLDEST <= Version(version).release[:2] <= _NEWEST:
        wanted = "{}.{} to {}.{}".format(*_OLDEST, *_NEWEST)
        raise DrMADError(f"{package_of(trainer)} {version} is not supported. Install a version from {wanted}.")


def overrides(owner: object, hook: str) -> bool:
    """Whether a LightningModule, DataModule or callback has its own version of a hook."""
    return owner is not None and beside(owner, "utilities.model_helpers.is_overridden")(hook, owner)


def lightning_module(model: Any) -> LightningModule:
    """The module that `Trainer.fit` would train. The steps of a `torch.compile`d one stay compiled."""
    if is_a(inner := getattr(model, "_orig_mod", None), "LightningModule"):
        return beside(inner, "utilities.compile.from_compiled")(model)
    if not is_a(model, "LightningModule"):
        raise DrMADError(f"The model must be a LightningModule, compiled or not; got a {type(model).__name__}.")
    return model
