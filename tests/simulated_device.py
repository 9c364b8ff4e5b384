"""A stand-in for a GPU. Its tensors claim to be on the meta device, but compute on the CPU, so whole fits run.

As on a GPU, mixing one with a CPU tensor is an error, and each wait for a result is counted.
"""

import contextlib
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
aten = torch.ops.aten

# Reading a number, and operations whose result's size or success the host must learn.
WAITS = {"_local_scalar_dense", "equal", "nonzero", "_unique2", "bincount", "_linalg_eigh", "_linalg_svd"}
WAITS |= {"linalg_pinv", "_linalg_check_errors"}
TAKE_CPU_TENSORS = {"copy_", "index", "index_put_", "index_put"}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        remote = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        remote.held = held
        return remote

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, specification):
        return format(self.held, specification)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("a simulated tensor was used outside `simulated_device`")


class _Operations(TorchDispatchMode):
    def __init__(self, counter):
        super().__init__()
        self.counter = counter

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        from_device = any(isinstance(tensor, Remote) for tensor in tensors)
        to_device = kwargs["device"] == DEVICE if kwargs.get("device") else from_device
        if not (from_device or to_device):
            return function(*args, **kwargs)
        if from_device and name not in TAKE_CPU_TENSORS and any(t.ndim and not isinstance(t, Remote) for t in tensors):
            raise RuntimeError(f"{function} mixes devices")
        if name.startswith("index") and not isinstance(args[0], Remote):
            raise RuntimeError(f"{function} indexes a CPU tensor from the device")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{function} draws on the device from a CPU generator")
        masks = name.startswith("index") and any(t.dtype == torch.bool for t in tensors[1:])
        self.counter.waits += name in WAITS or masks or not to_device
        options = {**kwargs, "device": "cpu"} if kwargs.get("device") else kwargs
        held_args, options = tree_map(lambda t: t.held if isinstance(t, Remote) else t, (args, options))
        result = function(*held_args, **options)
        if not to_device:
            return result
        result = tree_map(lambda t: Remote(t) if isinstance(t, torch.Tensor) else t, result)
        return return_and_correct_aliasing(function, args, kwargs, result) if from_device else result


class _Literals(TorchFunctionMode):
    """torch drops Python numbers that are bound for the meta device, so they go by way of the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **{**kwargs, "device": None}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and isinstance(args[0], Remote) and not torch.is_tensor(args[2]):
            return function(args[0], args[1], torch.tensor(args[2], dtype=args[0].dtype).to(DEVICE))
        return function(*args, **kwargs)


@contextlib.contextmanager
def simulated_device():
    """Yields a counter whose `waits` is the number of host synchronisations so far."""
    counter = SimpleNamespace(waits=0)
    with _Literals(), _Operations(counter):
        yield counter
