"""An accelerator that is not there. Its tensors live in host memory, and its kernels are the CPU's.

Like CUDA it refuses operands from two devices, has a random generator of its own, and counts its memory. Like MPS it
can refuse float64. Importing this changes torch for the whole process.
"""

import collections
import weakref
from functools import partial

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "simulated"
_ATEN, _KEYS = torch.ops.aten, torch._C.DispatchKey
_TAKE_HOST_OPERANDS = ("copy_", "_copy_from", "index", "index_put", "index_put_", "_index_put_impl_")


class Runtime(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to CUDA."""

    has_float64 = True
    generator = torch.Generator().manual_seed(0)

    def __init__(self):
        self._users, self._in_use, self._peak = collections.Counter(), 0, 0

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def memory_allocated(self):
        return self._in_use

    def max_memory_allocated(self):
        return self._peak

    def reset_peak_memory_stats(self):
        self._peak = self._in_use

    def count(self, block, change):
        before, self._users[block] = self._users[block], self._users[block] + change
        self._in_use += block[1] * (bool(self._users[block]) - bool(before))
        self._peak = max(self._peak, self._in_use)
        if not self._users[block]:
            del self._users[block]


runtime = Runtime()
backend_registration._setup_privateuseone_for_python_backend(NAME, runtime)
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_swap_module_params_on_conversion(True)  # a move then keeps each parameter's identity
DEVICE = torch.device(NAME, 0)


def _host_view(tensor):
    view = torch.empty(tensor.shape if tensor.numel() == 0 else 0, dtype=tensor.dtype)
    if tensor.numel():
        view.set_(tensor.untyped_storage().backing, tensor.storage_offset(), tensor.shape, tensor.stride())
    return view


def _back_with(tensor, on_host):
    backing = on_host.untyped_storage()
    block = backing.data_ptr(), backing.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(block[0], DEVICE, block[1])
    storage.backing = backing
    runtime.count(block, 1)
    weakref.finalize(storage, runtime.count, block, -1).atexit = False
    layout = on_host.storage_offset(), on_host.shape, on_host.stride()
    _ATEN.set_.source_Storage_storage_offset._op_dk(_KEYS.CPU, tensor, storage, *layout)
    return tensor


def _draws_from_our_generator(kernel, *args, **kwargs):
    hosts = torch.get_rng_state()
    torch.set_rng_state(runtime.get_rng_state())
    try:
        return kernel(*args, **kwargs)
    finally:
        runtime.set_rng_state(torch.get_rng_state())
        torch.set_rng_state(hosts)


def _kernel(operator, *args, **kwargs):
    operands = [item for item in tree_leaves((args, kwargs)) if isinstance(item, torch.Tensor)]
    strays = [tensor for tensor in operands if tensor.device.type != NAME and tensor.ndim]
    if strays and operator._schema.name.removeprefix("aten::") not in _TAKE_HOST_OPERANDS:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operator} got {NAME} and cpu")
    owners = {id(tensor): (tensor, tensor) for tensor in operands}

    def lowered(item):
        if isinstance(item, torch.device):
            return torch.device("cpu")
        if item.device.type == NAME:
            view = _host_view(item)
            owners[id(view)] = view, item
            return view
        return item

    def raised(result):
        if id(result) in owners:  # it was written in place, and perhaps resized
            owner = owners[id(result)][1]
            unmoved = owner is result or (owner.shape == result.shape and owner.numel())
            return owner if unmoved else _back_with(owner, result)
        if result.dtype == torch.float64 and not runtime.has_float64:
            raise TypeError(f"The {NAME} device has no float64")
        return _back_with(torch._C._acc.create_empty_tensor((0,), result.dtype), result)

    args, kwargs = tree_map_only((torch.Tensor, torch.device), lowered, (args, kwargs))
    # A Python number may stand where the overload wants a tensor.
    typed = zip(operator._schema.arguments, args)
    loose = any(str(argument.type) == "Tensor" and not isinstance(item, torch.Tensor) for argument, item in typed)
    kernel = operator.overloadpacket if loose else operator
    if torch.Tag.nondeterministic_seeded in operator.tags:
        kernel = partial(_draws_from_our_generator, kernel)
    return tree_map_only(torch.Tensor, raised, kernel(*args, **kwargs))


_libraries = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_libraries[0].fallback(_kernel, "PrivateUse1")
for _operator in (_ATEN.copy_, _ATEN.convolution, _ATEN.convolution_backward, _ATEN.native_layer_norm):
    _libraries[1].impl(_operator.default, partial(_kernel, _operator.default), "PrivateUse1")
for _operator in (  # these touch no data
    *(_ATEN.as_strided.default, _ATEN.view.default, _ATEN._reshape_alias.default, _ATEN.unfold.default),
    *(_ATEN.set_.source_Storage, _ATEN.set_.source_Storage_storage_offset),
):
    _libraries[1].impl(_operator, partial(_operator._op_dk, _KEYS.CPU), "PrivateUse1")


_deep_copy = torch.Tensor.__deepcopy__  # it copies the storage, which this device cannot
torch.Tensor.__deepcopy__ = lambda self, memo: (
    self.detach().clone() if self.device == DEVICE else _deep_copy(self, memo)
)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Checkpoints(TorchCheckpointIO):
    """`torch.save` cannot read this device's storage."""

    def save_checkpoint(self, checkpoint, *args, **kwargs):
        super().save_checkpoint(tree_map_only(torch.Tensor, torch.Tensor.cpu, checkpoint), *args, **kwargs)


def trainer_options():
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, Accelerator(), Checkpoints())}
