"""A stand-in for a GPU. Its tensors are on the meta device, but each has memory on the CPU, so whole fits run.

As on a GPU, mixing one with a CPU tensor is an error, each wait for a result is counted, and float32 products round
their inputs to TF32 if torch allows it. It has the operators that torch's own table lists for "cuda" or for "mps", on
dense and on sparse tensors. As "mps" it has no float64.
"""

import contextlib
import functools
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch._dynamo  # A dispatch mode imports it at its first operation, and far more slowly there.
import torchgen
import yaml
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchlr.linalg import _decompositions, _devices
from torchlr.sparse import _native, _torch

DEVICE = torch.device("meta")
REAL = pytest.param("real", marks=[pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")])

# Reading a number, and operations whose result's size or success the host must learn.
WAITS = {"_local_scalar_dense", "equal", "nonzero", "_unique2", "bincount", "_linalg_eigh", "_linalg_svd"}
WAITS |= {"linalg_pinv", "linalg_matrix_exp", "_linalg_check_errors"}
# On CUDA these add floats in whatever order the threads arrive.
UNORDERED = {"index_add", "index_add_", "scatter_add", "scatter_add_", "cumsum", "cumsum_", "bincount"}
TAKE_CPU_TENSORS = {"copy_", "index", "index_put_", "index_put", "_index_put_impl_"}
# Where the two matrices are among the arguments of each product.
PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}
LAYOUTS = {torch.strided: "", torch.sparse_coo: "Sparse", torch.sparse_csr: "SparseCsr"}


@functools.cache
def _dispatch_table():
    text = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    return {entry["func"].split("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}


@functools.cache
def has_kernel(operator, key):
    """Whether torch lists an operator, such as "add.Tensor", for a dispatch key, such as "SparseCUDA"."""
    if operator.startswith("linalg_pinv"):  # The table calls it a composite, and does not say of what.
        return has_kernel("_linalg_svd", key)
    entry = _dispatch_table().get(operator, {})
    keys = {own.strip() for group in entry.get("dispatch", ()) for own in group.split(",")}
    if key in keys or any(own.startswith("Composite") for own in keys):
        return True
    if "ufunc_inner_loop" in entry and key == "CUDA":
        return True
    return has_kernel(entry["structured_delegate"], key) if "structured_delegate" in entry else not keys


def _is_remote(value):
    return isinstance(value, torch.Tensor) and value.device == DEVICE


def _tensors(args, kwargs):
    """Those among the arguments, or in their lists. torch's pytrees would take most of the tests' time."""
    found = []
    for value in (*args, *kwargs.values()):
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(value, {})
    return found


def _mapped(function, value):
    """`value`, with `function` of each tensor in it."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return {name: _mapped(function, item) for name, item in value.items()} if isinstance(value, dict) else value


@functools.cache
def _described(function):
    """An operator's name without and with its overload, whether it only gives a view, and whether it writes."""
    is_view = function.is_view or torch.Tag.inplace_view in function.tags
    return function.overloadpacket.__name__, function.name().split("::")[1], is_view, function._schema.is_mutable


def _on(storage, like):
    view = torch.empty(0, dtype=like.dtype, device=storage.device)
    view.set_(storage, like.storage_offset(), like.shape, like.stride())
    return view.conj() if like.is_conj() else view


def _to_tf32(A):
    return ((A.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _other_signs(V):
    """Jacobi rotations do not choose LAPACK's."""
    return V * V[..., -1:, :].ge(0).mul(2).sub(1)


class _Operations(TorchDispatchMode):
    def __init__(self, counter, kind):
        super().__init__()
        self.counter, self.kind, self.memory, self.is_on_sparse = counter, kind, {}, False

    def held(self, value):
        if "held_sparse" in value.__dict__:
            return value.held_sparse
        return _on(self.memory[value.untyped_storage()._cdata][1], value) if _is_remote(value) else value

    def remote(self, value):
        if self.kind == "mps" and value.dtype == torch.float64:
            raise TypeError("MPS has no float64")
        if value.layout != torch.strided:
            self.require("empty.memory_format", value.layout)
            stand_in = self.remote(
                value.values().new_zeros(()) if value.is_sparse_csr else value._values().new_zeros(())
            )
            stand_in.held_sparse = value
            return stand_in
        storage = torch.UntypedStorage(value.untyped_storage().nbytes(), device=DEVICE)
        self.memory[storage._cdata] = storage, value.untyped_storage()
        return _on(storage, value)

    def require(self, operator, layout):
        if not has_kernel(operator, key := LAYOUTS[layout] + self.kind.upper()):
            raise NotImplementedError(f"{operator} has no {key} kernel")

    def check(self, function, name, args, kwargs, tensors):
        if name not in TAKE_CPU_TENSORS and len({_is_remote(t) for t in tensors if t.ndim or _is_remote(t)}) > 1:
            raise RuntimeError(f"{function} mixes devices")
        if name.startswith("index") and not _is_remote(args[0]):
            raise RuntimeError(f"{function} indexes a CPU tensor from the device")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{function} draws on the device from a CPU generator")
        if name in UNORDERED and any(tensor.is_floating_point() for tensor in tensors):
            self.counter.unordered.add(name)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, (name, operator, is_view, writes) = kwargs or {}, _described(function)
        if is_view and not self.is_on_sparse:
            return function(*args, **kwargs)
        tensors = _tensors(args, kwargs)
        if self.is_on_sparse:
            for layout in {tensor.layout for tensor in tensors} - {torch.strided}:
                self.require(operator, layout)
            return function(*args, **kwargs)
        from_device = any(map(_is_remote, tensors))
        to_device = kwargs["device"] == DEVICE if kwargs.get("device") else from_device
        if not (from_device or to_device):
            return function(*args, **kwargs)
        self.check(function, name, args, kwargs, tensors)
        self.require(operator, torch.strided)
        masks = name.startswith("index") and any(t.dtype == torch.bool for t in tensors[1:])
        copies = name in ("_to_copy", "copy_") and len({to_device, *map(_is_remote, tensors)}) > 1
        is_sent = kwargs.get("non_blocking") and to_device
        is_unsized = name == "repeat_interleave" and "output_size" not in kwargs
        self.counter.waits += bool(name in WAITS or masks or is_unsized or (copies and not is_sent))
        originals = {}

        def fetched(value):
            originals[id(held := self.held(value))] = value
            return held

        args, kwargs = _mapped(fetched, (args, {**kwargs, "device": "cpu"} if kwargs.get("device") else kwargs))
        if name in PRODUCTS and args[1].dtype == torch.float32 and torch.backends.cuda.matmul.allow_tf32:
            first, self.counter.rounded = PRODUCTS[name], self.counter.rounded + 1
            args = (*args[:first], *map(_to_tf32, args[first : first + 2]))
        result = (
            _other_signs(torch.linalg.svd(*args).Vh.mT)
            if name == "right_singular_vectors"
            else function(*args, **kwargs)
        )
        if writes:
            return _mapped(lambda value: originals.get(id(value), value), result)
        return _mapped(self.remote, result) if to_device else result


def _with_literals(function, args, kwargs):
    """torch drops Python numbers that are bound for the meta device, so they go by way of the CPU."""
    remote = bool(args) and _is_remote(args[0])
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


class _Functions(TorchFunctionMode):
    """A sparse tensor on the device is a stand-in that holds one on the CPU. Functions of it run on what it holds."""

    def __init__(self, operations):
        super().__init__()
        self.operations = operations

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, operations = kwargs or {}, self.operations
        tensors = _tensors(args, kwargs)
        is_held = any("held_sparse" in tensor.__dict__ for tensor in tensors)
        is_made = function in (torch.sparse_csr_tensor, torch.sparse_coo_tensor) and _is_remote(tensors[0])
        if function in (torch.Tensor.to, torch.Tensor.cpu) and (is_held or args[0].layout != torch.strided):
            probe = torch.empty(0, dtype=operations.held(args[0]).dtype, device=args[0].device)
            like = function(probe, *args[1:], **kwargs)
            moved = operations.held(args[0]).to(like.dtype)
            return operations.remote(moved) if _is_remote(like) else moved
        if not (is_held or is_made) or function in (torch.Tensor.device.__get__, torch.Tensor.is_cpu.__get__):
            return _with_literals(function, args, kwargs)
        if not all(_is_remote(tensor) or not tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{function} mixes devices")
        args, kwargs = _mapped(operations.held, (args, {**kwargs, "device": "cpu"} if is_made else kwargs))
        operations.is_on_sparse = True
        try:
            result = function(*args, **kwargs)
        finally:
            operations.is_on_sparse = False
        return result if isinstance(result, torch.Size) else _mapped(operations.remote, result)


@contextlib.contextmanager
def simulated_device(kind="cuda"):
    """Yields a counter of the host's `waits` so far, the products that were `rounded` to TF32, and the sums that
    were `unordered`. The kind "triton" is "cuda" with stand-ins for the Triton kernels that spare the host a wait."""
    counter = SimpleNamespace(device=DEVICE, waits=0, rounded=0, unordered=set())
    operations, invert_blocks = _Operations(counter, kind.replace("triton", "cuda")), _torch.invert_blocks

    def invert_at_once(*arguments):
        (_native.invert_blocks if _native.available else invert_blocks)(*_mapped(operations.held, arguments))

    _torch._device_has_csr.cache_clear()
    with (
        mock.patch.object(torch.Tensor, "is_meta", property(lambda _: False), create=True),
        mock.patch.object(_devices, "_LIMITED", {DEVICE.type} if kind == "mps" else set()),
        mock.patch.object(_decompositions, "runs_triton", lambda A: kind == "triton" and _is_remote(A)),
        mock.patch.object(_torch, "invert_blocks", invert_at_once if kind == "triton" else invert_blocks),
        _Functions(operations),
        operations,
    ):
        yield counter


@contextlib.contextmanager
def running_on(kind):
    """A `simulated_device`, or the "real" one, whose waits torch itself reports."""
    if kind != "real":
        with simulated_device(kind) as counter:
            yield counter
        return
    counter = SimpleNamespace(device=torch.device("cuda", 0), waits=0, rounded=0, unordered=set())

    def count(message, *_):
        counter.waits += "called a synchronizing" in str(message)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = count
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield counter
        finally:
            torch.cuda.set_sync_debug_mode("default")
