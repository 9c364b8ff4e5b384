"""Many points as one tensor, so that a step costs a few operations however many points there are.

A step sees the points, their gradients and their state along one leading axis. The optimizer still keeps its
state parameter by parameter, as torch expects: those tensors are views of the stacked ones.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry import Batch, Geometry, members
from ..linalg import cast
from ._point import Point, dense_gradient

State = dict[str, Any]

# A step holds a few copies of its stack, and beyond this size operations cost nothing next to their arithmetic.
MOST_NUMBERS = 1 << 23
# On a CPU, a thread's share of larger copies would leave its cache, and cost page faults at every step.
_NUMBERS_FOR_A_THREAD = 1 << 19


class Stack(ABC):
    """`count` points of `space`, whose parameters have the dtype `stored`.

    `state` holds their `step`, which they share, and tensors with the points along the first axis.
    """

    state: State

    def __init__(self, first: Point, count: int) -> None:
        self.space, self.stored = members(first.geometry)[0], first.key.dtype
        self.count, self._shape, self._dtype = count, (count, *self.space.shape), first.dtype

    @property
    def geometry(self) -> Geometry:
        """`space`, in a form that takes the stack."""
        return self.space if self.space.broadcasts else Batch(self.space, self.count)

    @abstractmethod
    def read(self) -> Tensor:
        """The points, in float32 or better unless they are plain. It may share a parameter's memory."""

    @abstractmethod
    def gradient(self) -> Tensor: ...

    @abstractmethod
    def write(self, x: Tensor) -> None: ...

    @abstractmethod
    def commit(self, state: State) -> None:
        """Make `state` that of the points, in the optimizer too."""


class Parameters(Stack):
    """Whole parameters that are alike. The stack lasts from step to step, so their state is gathered only once."""

    def __init__(self, points: Sequence[Point], states: Sequence[State]) -> None:
        self._axes = (len(points), *members(points[0].geometry)[1])
        super().__init__(points[0], math.prod(self._axes))
        self._first, self._states, self._keys = points[0], states, [point.key for point in points]
        self._columns = [list(column) for column in zip(*(point.parameters for point in points), strict=True)]
        self._held: dict[str, tuple[Tensor, Sequence[Tensor]]] = {}
        self.commit({name: self._gathered(name) for name in states[0]})

    def _gathered(self, name: str) -> Any:
        values = [state[name] for state in self._states]
        if name == "step":
            return values[0]
        values = [v if isinstance(v, Tensor) else self._keys[0].new_full((), v, dtype=self._dtype).real for v in values]
        return _stacked(values).flatten(0, len(self._axes) - 1)

    def is_current(self, state: Mapping[Tensor, State]) -> bool:
        """Whether the optimizer's `state` still holds its views: nobody has replaced one, or moved their memory."""
        states, step = self._states, self.state.get("step")
        if not all(map(operator.is_, states, map(state.get, self._keys))):
            return False
        return all(len(own) == len(self.state) and own.get("step") == step for own in states) and all(
            views[0].data_ptr() == value.data_ptr() and all(map(operator.is_, views, [own.get(name) for own in states]))
            for name, (value, views) in self._held.items()
        )

    def commit(self, state: State) -> None:
        self.state = state
        for name, value in state.items():
            if name == "step":
                for own in self._states:
                    own[name] = value
            elif name not in self._held or value is not self._held[name][0]:
                self._held[name] = value, value.unflatten(0, self._axes).unbind()
                for own, view in zip(self._states, self._held[name][1], strict=True):
                    own[name] = view

    def release(self) -> None:
        """Give each parameter's state memory of its own, since a view keeps, and pickles, the whole stack."""
        for name, (_, views) in self._held.items():
            for own, view in zip(self._states, views, strict=True):
                if own.get(name) is view:
                    own[name] = view.to(memory_format=torch.contiguous_format, copy=len(views) > 1).contiguous()

    def _joined(self, columns: Sequence[Sequence[Tensor]]) -> Tensor:
        return self._first.joined([_stacked(column) for column in columns]).reshape(self._shape)

    def read(self) -> Tensor:
        return self._joined(self._columns)

    def gradient(self) -> Tensor:
        return self._joined([[dense_gradient(parameter) for parameter in column] for column in self._columns])

    def write(self, x: Tensor) -> None:
        pieces = self._first.pieces(cast(x, self.stored).unflatten(0, self._axes))
        for column, piece in zip(self._columns, pieces, strict=True):
            torch._foreach_copy_(column, list(piece.unbind()))


class Rows(Stack):
    """The rows of one `Batch` that a sparse gradient touches. Nothing reads or writes the others."""

    def __init__(self, point: Point, state: State) -> None:
        assert point.key.grad is not None
        self._parameter, self._own, gradient = point.key, state, point.key.grad.coalesce()
        self._rows, self._gradient = gradient.indices()[0], gradient.values()
        if gradient.sparse_dim() > 1:
            self._rows, places = self._rows.unique_consecutive(return_inverse=True)
            whole = self._gradient.new_zeros(len(self._rows), *gradient.shape[1:])
            self._gradient = whole.index_put_((places, *gradient.indices()[1:]), self._gradient)
        self._axes = (len(self._rows), *members(point.geometry)[1][1:])
        super().__init__(point, math.prod(self._axes))
        self.state = {name: value if name == "step" else self._taken(value) for name, value in state.items()}

    def _taken(self, table: Tensor) -> Tensor:
        return table.index_select(0, self._rows).flatten(0, len(self._axes) - 1)

    def _put(self, table: Tensor, value: Tensor) -> None:
        table.index_copy_(0, self._rows, cast(value, table.dtype).unflatten(0, self._axes))

    def commit(self, state: State) -> None:
        for name, value in state.items():
            if name == "step":
                self._own[name] = value
                continue
            if name not in self._own:
                self._own[name] = value.new_zeros(len(self._parameter), *self._axes[1:], *value.shape[1:])
            self._put(self._own[name], value)

    def read(self) -> Tensor:
        return cast(self._taken(self._parameter), self._dtype)

    def gradient(self) -> Tensor:
        return cast(self._gradient, self._dtype).reshape(self._shape)

    def write(self, x: Tensor) -> None:
        self._put(self._parameter, x)


def per_point(numbers: Tensor, like: Tensor) -> Tensor:
    """One number for each point, shaped to multiply the stack `like`."""
    return numbers.view(-1, *[1] * (like.ndim - 1))


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0].unsqueeze(0) if len(tensors) == 1 else torch.stack(list(tensors))


class Stacks:
    """Sorts an optimizer's points into stacks, and keeps them for as long as the same points move."""

    def __init__(self) -> None:
        self._groups: Sequence[Sequence[Point]] = ()
        self._stacks: list[list[Parameters]] = []

    def of(
        self, groups: Sequence[Sequence[Point]], state: Mapping[Tensor, State], check: Callable[[Point], None]
    ) -> list[list[Parameters]]:
        """The stacks of each group of points. `check` sees each point before its state is gathered."""
        if groups != self._groups or not all(stack.is_current(state) for own in self._stacks for stack in own):
            self.release()
            for points in groups:
                for point in points:
                    check(point)
            self._stacks, self._groups = [list(_sorted(points, state)) for points in groups], groups
        return self._stacks

    def release(self) -> None:
        stacks, self._stacks, self._groups = self._stacks, [], ()
        for own in stacks:
            while own:
                own.pop().release()


def _sorted(points: Sequence[Point], state: Mapping[Tensor, State]) -> Iterator[Parameters]:
    """Stacks of points that are of one kind, and have made equally many steps."""
    kinds = defaultdict(list)
    for point in points:
        kinds[point.kind, state[point.key].get("step"), frozenset(state[point.key])].append(point)
    for found in kinds.values():
        numbers = _NUMBERS_FOR_A_THREAD * torch.get_num_threads() if found[0].key.is_cpu else MOST_NUMBERS
        most = max(min(numbers, MOST_NUMBERS) // math.prod(found[0].shape), 1)
        for start in range(0, len(found), most):
            alike = found[start : start + most]
            yield Parameters(alike, [state[point.key] for point in alike])
