"""Lets validation on a second module, such as an EMA of the first, see the weights that train."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor, nn

from lightning_drmad.base.tensors import distance, is_plain

#: The path of each copy, with that of the module which it copies.
Copies = tuple[tuple[str, str], ...]


def find_copies(module: nn.Module, trained: Collection[Tensor]) -> Copies:
    """The largest modules that do not train, and have the parameters of one that does, by name and shape."""
    trains = set(map(id, trained))
    idle: list[tuple[str, tuple]] = []
    sources: dict[tuple, list[str]] = {}
    for path, layer in module.named_modules():
        parameters = dict(layer.named_parameters())
        if path and parameters and all(is_plain(p) and not nn.parameter.is_lazy(p) for p in parameters.values()):
            shapes = tuple((name, p.shape) for name, p in parameters.items())
            if trains.isdisjoint(map(id, parameters.values())):
                idle.append((path, shapes))
            else:
                sources.setdefault(shapes, []).append(path)

    def apart(first: str, second: str) -> float:
        own, other = ([p.detach().float() for p in module.get_submodule(x).parameters()] for x in (first, second))
        return float(distance(own, other))

    found: list[tuple[str, str]] = []
    for path, shapes in idle:  # parents come before their children
        alike = [source for source in sources.get(shapes, ()) if not _are_in_one_stack(module, path, source)]
        if alike and not any(path.startswith(f"{larger}.") for pair in found for larger in pair):
            found.append((path, min(alike, key=lambda source: apart(path, source))))
    return tuple(found)


def _are_in_one_stack(module: nn.Module, first: str, second: str) -> bool:
    """Whether they lie in two layers of one list, as the frozen and the trained blocks of a backbone do."""
    ours, theirs = first.split("."), second.split(".")
    shared = next((count for count, (a, b) in enumerate(zip(ours, theirs)) if a != b), 0)
    return isinstance(module.get_submodule(".".join(ours[:shared])), nn.Sequential | nn.ModuleList)


@contextmanager
def as_their_sources(module: nn.Module, copies: Copies) -> Iterator[None]:
    """A context in which each copy computes with the very parameters and buffers of its source."""
    with ExitStack() as undo:
        for copy, source in copies:
            layers = dict(module.get_submodule(source).named_modules())
            for path, layer in module.get_submodule(copy).named_modules():
                for kind in ("_parameters", "_buffers") if path in layers else ():
                    own, theirs = getattr(layer, kind), getattr(layers[path], kind)
                    for name in own.keys() & theirs.keys():
                        undo.callback(setattr, layer, name, own[name])
                        setattr(layer, name, theirs[name])  # an RNN notices only this way
        yield
