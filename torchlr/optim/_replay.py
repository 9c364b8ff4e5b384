"""Steps as CUDA graphs. A step is a hundred or so small operations, and launching them one by one takes the host far
longer than the card needs to do them. So a step that keeps coming back is recorded once, and then replayed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..linalg import sent
from ._moments import Rates
from ._stack import MOST_NUMBERS, State

# It moves the points in place, and changes their state in place, without reading any result on the host.
Step = Callable[[Any, Tensor, Tensor, State, Rates, State], None]

# Recording makes the host wait, so it must not happen for stacks that soon break up, as those of experts do.
_STEPS_BEFORE_RECORDING = 8
_SETTINGS = "betas", "eps", "weight_decay", "amsgrad", "scale"


@dataclass
class _Recording:
    """`signature` has all that the graph takes for granted. It reads the points, gradients and rates in `inputs`."""

    signature: Any
    steps: int = 0
    graph: Any = None
    inputs: tuple[Tensor, ...] = ()


class Replays:
    """One optimizer's graphs. They run one after another, so they share the memory of their inputs and temporaries."""

    def __init__(self) -> None:
        self._recordings = WeakTensorKeyDictionary()  # By the stack's momentum, so that each goes with its stack.
        self._buffers: dict[Any, Tensor] = {}
        self._latest: dict[int, tuple[Any, Any]] = {}

    def __call__(self, step: Step, space: Any, x: Tensor, egrad: Tensor, state: State, group: State) -> None:
        rates = Rates.of(group, state["step"])
        if not x.is_cuda or x.is_complex() or x.numel() > MOST_NUMBERS:
            return step(space, x, egrad, state, rates, group)
        numbers = torch.tensor(rates, dtype=x.dtype, device="cpu")
        addresses = [value.data_ptr() for value in state.values() if isinstance(value, Tensor)]
        signature = step, addresses, repr([group.get(name) for name in _SETTINGS])
        known = self._recordings.get(state["momentum"])
        if known is None or known.signature != signature:
            known = self._recordings[state["momentum"]] = _Recording(signature)
        known.steps += 1
        if known.steps <= _STEPS_BEFORE_RECORDING:
            # The same kernels as in the graph, so that a resumed run has the same bits.
            return step(space, x, egrad, state, Rates(*sent(numbers, x.device)), group)
        with torch.cuda.device_of(x):
            if known.graph is None:
                known.inputs = *self._room_for(x), x.new_empty(len(numbers))
                known.graph = self._recorded(step, space, *known.inputs[:2], state, Rates(*known.inputs[2]), group)
            for held, given in zip(known.inputs, (x, egrad, numbers), strict=True):
                held.copy_(given, non_blocking=True)
            known.graph.replay()
        x.copy_(known.inputs[0])
        return None

    def _room_for(self, x: Tensor) -> Tensor:
        """Two tensors like `x`, in a buffer that serves all stacks of about its size."""
        key = x.device, x.dtype, (size := 1 << (x.numel() - 1).bit_length())
        if key not in self._buffers:
            self._buffers[key] = x.new_empty(2, size)
        return self._buffers[key][:, : x.numel()].unflatten(1, x.shape)

    def _recorded(self, step: Step, *arguments: Any) -> Any:
        """cuBLAS keeps a workspace in the pool for each stream, so one stream and one pool serve for good."""
        graph, device = torch.cuda.CUDAGraph(), torch.cuda.current_device()
        stream, last = self._latest.get(device) or (torch.cuda.Stream(), None)
        # Other threads, such as a data loader's, go on using the card meanwhile.
        with torch.cuda.graph(graph, last and last.pool(), stream, capture_error_mode="relaxed"):
            step(*arguments)
        self._latest[device] = stream, graph
        return graph
