"""A stand-in for a GPU. Its tensors are on the meta device, but each has memory on the CPU, so whole fits run.

As on a GPU, mixing one with a CPU tensor is an error, each wait for a result is counted, and float32 products round
their inputs to TF32 if torch allows it. As "mps" it also has no float64, `eigh` or `matrix_exp`.
"""

import contextlib
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from torchlr.linalg import _devices

DEVICE = torch.device("meta")

# Reading a number, and operations whose result's size or success the host must learn.
WAITS = {"_local_scalar_dense", "equal", "nonzero", "_unique2", "bincount", "_linalg_eigh", "_linalg_svd"}
WAITS |= {"linalg_pinv", "_linalg_check_errors"}
TAKE_CPU_TENSORS = {"copy_", "index", "index_put_", "index_put", "_index_put_impl_"}
# Where the two matrices are among the arguments of each product.
PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}
NOT_ON_MPS = {"_linalg_eigh", "linalg_matrix_exp"}


def _is_remote(value):
    return isinstance(value, torch.Tensor) and value.device == DEVICE


def _on(storage, like):
    view = torch.empty(0, dtype=like.dtype, device=storage.device)
    return view.set_(storage, like.storage_offset(), like.shape, like.stride())


def _to_tf32(A):
    return ((A.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class _Operations(TorchDispatchMode):
    def __init__(self, counter, kind):
        super().__init__()
        self.counter, self.kind, self.memory = counter, kind, {}

    def held(self, value):
        return _on(self.memory[value.untyped_storage()._cdata][1], value) if _is_remote(value) else value

    def remote(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        if self.kind == "mps" and value.dtype == torch.float64:
            raise TypeError("MPS has no float64")
        storage = torch.UntypedStorage(value.untyped_storage().nbytes(), device=DEVICE)
        self.memory[storage._cdata] = storage, value.untyped_storage()
        return _on(storage, value)

    def check(self, function, name, args, kwargs, tensors):
        if name not in TAKE_CPU_TENSORS and len({_is_remote(t) for t in tensors if t.ndim or _is_remote(t)}) > 1:
            raise RuntimeError(f"{function} mixes devices")
        if name.startswith("index") and not _is_remote(args[0]):
            raise RuntimeError(f"{function} indexes a CPU tensor from the device")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{function} draws on the device from a CPU generator")
        if self.kind == "mps" and (name in NOT_ON_MPS or (name == "linalg_pinv" and kwargs.get("hermitian"))):
            raise NotImplementedError(f"{function} has no MPS kernel")

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        from_device = any(map(_is_remote, tensors))
        to_device = kwargs["device"] == DEVICE if kwargs.get("device") else from_device
        if not (from_device or to_device) or function.is_view or torch.Tag.inplace_view in function.tags:
            return function(*args, **kwargs)
        if name == "_to_copy" and args[0].layout != torch.strided:
            return self.remote(args[0].to_dense().to(kwargs.get("dtype")))
        if any(tensor.layout != torch.strided for tensor in tensors) or "sparse" in name:
            raise NotImplementedError("the simulated device has no sparse tensors: those moved to it become dense")
        self.check(function, name, args, kwargs, tensors)
        masks = name.startswith("index") and any(t.dtype == torch.bool for t in tensors[1:])
        self.counter.waits += name in WAITS or masks or not to_device or (name == "copy_" and not _is_remote(args[0]))
        originals = {}

        def fetched(value):
            originals[id(held := self.held(value))] = value
            return held

        args, kwargs = tree_map(fetched, (args, {**kwargs, "device": "cpu"} if kwargs.get("device") else kwargs))
        if name in PRODUCTS and args[1].dtype == torch.float32 and torch.backends.cuda.matmul.allow_tf32:
            first, self.counter.rounded = PRODUCTS[name], self.counter.rounded + 1
            args = (*args[:first], *map(_to_tf32, args[first : first + 2]))
        result = function(*args, **kwargs)
        if function._schema.is_mutable:
            return tree_map(lambda value: originals.get(id(value), value), result)
        return tree_map(self.remote, result) if to_device else result


class _Literals(TorchFunctionMode):
    """torch drops Python numbers that are bound for the meta device, so they go by way of the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, remote = kwargs or {}, bool(args) and _is_remote(args[0])
        if function is torch.Tensor.new_tensor and remote:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype), device="cpu").to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and not remote:
            device = kwargs.get("device") or torch.get_default_device()
            return function(*args, **{**kwargs, "device": "cpu"}).to(device)
        if function in (torch.Tensor.tolist, torch.Tensor.__format__) and remote:
            return function(args[0].cpu(), *args[1:])
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and remote:
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(part, device="cpu") if isinstance(part, list) else part for part in parts)
            values = (value if torch.is_tensor(value) else args[0].new_full((), value) for value in args[2:])
            return function(args[0], index, *values)
        return function(*args, **kwargs)


@contextlib.contextmanager
def simulated_device(kind="cuda"):
    """Yields a counter of the host's `waits` so far, and of the products that were `rounded` to TF32."""
    counter = SimpleNamespace(waits=0, rounded=0)
    with (
        mock.patch.object(torch.Tensor, "is_meta", property(lambda _: False), create=True),
        mock.patch.object(_devices, "_LIMITED", {DEVICE.type} if kind == "mps" else set()),
        _Literals(),
        _Operations(counter, kind),
    ):
        yield counter
