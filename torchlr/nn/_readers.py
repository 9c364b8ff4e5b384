"""Modules that read `layer.weight` instead of calling the layer, as Mamba's mixer and DeBERTa's encoder do.

While such a module runs, the weights that it may read are stand-ins for the matrices that the layers now amount to.
Readers are found in their bytecode, so no input is needed. Taking a module for one wrongly only costs time.
"""

import dis
import functools
import inspect
import threading
from collections import Counter
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, cast

from torch import nn

from ._stand_ins import LayerWeight

# They read weights only on fast paths, which the layers' hooks turn off.
_HARMLESS = nn.TransformerEncoder, nn.TransformerEncoderLayer
_NOT_VALUES = "dtype", "device", "requires_grad", "is_cuda"
_LOCK = threading.Lock()
_LOANS: Counter[int] = Counter()


def _reachable_code(kind: type) -> Iterator[CodeType]:
    """The code of `forward`, and of every method or neighbouring function that it names."""
    pending, seen = [(None, "forward")], set()
    while pending:
        scope, name = pending.pop()
        found = [vars(base).get(name) for base in kind.__mro__ if base not in (nn.Module, object)]
        found += [scope and scope.get(name)] if name != "__init__" else []
        for item in found:
            function = getattr(item, "fget", None) or getattr(item, "__func__", item)
            function = inspect.unwrap(function) if isinstance(function, FunctionType) else None
            if not isinstance(function, FunctionType) or function in seen:
                continue
            if scope is not None and item is scope.get(name) and function.__globals__ is not scope:
                continue
            seen.add(function)
            codes = [function.__code__]
            while codes:
                yield (code := codes.pop())
                codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
                pending += [(function.__globals__, called) for called in code.co_names]  # type: ignore[misc]


@functools.cache
def _owners(kind: Any) -> frozenset[str]:
    """Each x of an `x.weight` whose values the class uses: an attribute, a variable, or "" for any other expression."""
    names = set()
    for code in _reachable_code(kind):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "LOAD_ATTR" and step.argval == "weight" and after.argval not in _NOT_VALUES:
                is_type_check = after.argval == "torch" and "isinstance" in code.co_names
                name = before.argval[-1] if isinstance(before.argval, tuple) and before.argval else before.argval
                names |= set() if is_type_check else {name if isinstance(name, str) else ""}
    return frozenset(names - {"self"})


class LendingForward:
    """A module's `forward`, during which each of the `weights` is its layer's `weight`."""

    def __init__(self, module: nn.Module, weights: list[LayerWeight]) -> None:
        self.module, self.weights, self.earlier = module, weights, vars(module).get("forward")

    @property
    def __wrapped__(self) -> Any:
        return self.earlier or type(self.module).forward.__get__(self.module)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._count(1)
        try:
            return self.__wrapped__(*args, **kwargs)
        finally:
            self._count(-1)

    def _count(self, change: int) -> None:
        # Readers nest, and threads may share a model, so a loan ends with its last borrower.
        with _LOCK:
            for weight in self.weights:
                _LOANS[id(weight.layer)] += change
                if _LOANS[id(weight.layer)]:
                    vars(weight.layer)["weight"] = weight
                else:
                    del vars(weight.layer)["weight"], _LOANS[id(weight.layer)]


def _named(model: nn.Module, name: str) -> list[nn.Module]:
    return [module for path, module in model.named_modules(remove_duplicate=False) if path.rpartition(".")[2] == name]


def lend_to_readers(model: nn.Module, weights: dict[nn.Module, LayerWeight]) -> None:
    """Make every reader in `model` see these `weights` of its layers, and no earlier ones."""
    for module in model.modules():
        if isinstance(lending := vars(module).get("forward"), LendingForward):
            vars(module).pop("forward")
            vars(module).update({"forward": lending.earlier} if lending.earlier else {})
        if not weights or isinstance(module, _HARMLESS) or not (owners := _owners(cast(Any, type(module)))):
            continue
        # An unknown name may be that of a layer that is passed in, or of a variable that holds any of its own.
        found = ((name and (_named(module, name) or _named(model, name))) or module.modules() for name in owners)
        read = {layer: weights[layer] for layers in found for layer in layers if layer in weights}
        if read:
            vars(module)["forward"] = LendingForward(module, list(read.values()))
