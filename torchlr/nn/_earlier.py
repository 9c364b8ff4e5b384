"""The names that pickles of earlier formats hold."""

from typing import Any

from torch import nn

from ._hosts import make_host
from .layers import UpdateHook


def keep_off_fast_path(*_: Any) -> None:
    """Formats 1 to 4 pickled hooks of these names, which have nothing left to do."""


factor_dense_weight = rename_dense_weights = supply_empty_adapter = keep_off_fast_path


class AddUpdate(UpdateHook):
    """Formats 1 to 4 pickled this hook, on a layer whose `weight` left the update out. Its first call mends that."""

    def __call__(self, layer: Any, *arguments: Any) -> Any:  # type: ignore[override]
        output = super().__call__(layer, *arguments)
        make_host(layer)
        return output


class LayerWeight:
    """Formats 3 and 4 pickled one for each layer whose weight other modules read."""

    layer: nn.Module


class LendingForward:
    """Formats 3 and 4 pickled this as the `forward` of a module that reads its layers' weights."""

    module: nn.Module
    weights: list[LayerWeight]
    earlier: Any
    __wrapped__ = property(lambda self: self.earlier or type(self.module).forward.__get__(self.module))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for weight in self.weights:
            make_host(weight.layer)
        del self.module.forward
        vars(self.module).update({"forward": self.earlier} if self.earlier else {})
        return self.module.forward(*args, **kwargs)
