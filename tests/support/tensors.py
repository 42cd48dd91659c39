"""Tensor subclasses."""

import torch


class Tagged(torch.Tensor):
    pass


class Packed(torch.Tensor):
    """It wraps another tensor and knows few operations, as quantised weights do."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        self = torch.Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args, kwargs=None):
        if func is torch.ops.aten.mm.default:
            return func(*(getattr(tensor, "held", tensor) for tensor in args))
        if func in (torch.ops.aten.t.default, torch.ops.aten.detach.default, torch.ops.aten._to_copy.default):
            return cls(func(args[0].held, **kwargs or {}))
        raise NotImplementedError(func)
