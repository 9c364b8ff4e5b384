"""What `RAdamW` and `RSGD` share: a step that sorts parameters into plain ones and stacks of points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import check_number
from ..linalg import full_precision
from ..parameter import is_sharded
from ._point import KnownPoints, Point
from ._stack import Rows, Stack, Stacks, State
from ._state import Recombination, RiemannianOptimizer


@dataclass
class _Moving:
    """The points of a group that have a gradient, by the way in which they move."""

    plain: list[Point] = field(default_factory=list)
    whole: list[Point] = field(default_factory=list)
    by_rows: list[Point] = field(default_factory=list)

    @classmethod
    def among(cls, points: list[Point]) -> "_Moving":
        moving = cls()
        for point in points:
            if point.has_gradient:
                way = moving.by_rows if point.moves_by_rows else moving.plain if point.is_plain else moving.whole
                way.append(point)
        return moving


class StochasticOptimizer(RiemannianOptimizer):
    """Moves each point on its own, by the gradient that `backward` left."""

    _takes_pairs = True
    _momentum_key: ClassVar[str]

    def _move_plain(self, xs: list[Tensor], gradients: list[Tensor], states: list[State], group: State) -> None:
        """Move Euclidean parameters in place. Their gradients may be sparse."""
        raise NotImplementedError

    def _move(self, stack: Stack, egrad: Tensor, group: State) -> None:
        """Move the points of `stack` against `egrad`, and update its state."""
        raise NotImplementedError

    @cached_property
    def _known(self) -> KnownPoints:
        return KnownPoints()

    @cached_property
    def _stacks(self) -> Stacks:
        return Stacks()

    def state_dict(self) -> dict[str, Any]:
        self._stacks.release()
        return super().state_dict()

    def __getstate__(self) -> dict[str, Any]:
        self._stacks.release()
        return super().__getstate__()

    def _check_numbers(self, settings: dict[str, Any], *names: str) -> None:
        for name in names:
            value = settings[name]
            check_number(name, value.item() if isinstance(value, Tensor) else value)

    def _check_switches(self, settings: dict[str, Any], *unsupported: str) -> None:
        for name in unsupported:
            if settings[name]:
                raise ValueError(f"{type(self).__name__} does not support {name}=True")
        if settings["fused"] and settings["foreach"]:
            raise ValueError("fused and foreach cannot both be True")

    def _change_rank(self, parameter: Tensor, change: Recombination | None) -> None:
        if change is None:
            self.state.get(parameter, {}).pop(self._momentum_key, None)
        else:
            self._change_representative(parameter, change)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = [self._known.of(place, group) for place, group in enumerate(self.param_groups)]
        self._average_unsharded([point for points in groups for point in points])
        ways = [_Moving.among(points) for points in groups]
        kept = self._stacks.of([way.whole for way in ways], self.state, self._check_state)
        for way, stacks, group in zip(ways, kept, self.param_groups, strict=True):
            if plain := [point.key for point in way.plain]:
                gradients: list[Any] = [parameter.grad for parameter in plain]
                self._move_plain(plain, gradients, [self.state[parameter] for parameter in plain], group)
            for stack in stacks:
                self._step_stack(stack, group)
            for point in way.by_rows:
                self._check_state(point)
                if (rows := Rows(point, self.state[point.key])).count:
                    self._step_stack(rows, group)
        return loss

    def _step_stack(self, stack: Stack, group: State) -> None:
        egrad = stack.gradient()
        if stack.is_plain:
            self._move_plain([x := stack.read()], [egrad], [stack.state], group)
            stack.write(x)
        else:
            with full_precision(egrad.device):
                self._move(stack, -egrad if group["maximize"] else egrad, group)
        stack.commit()

    def _check_state(self, point: Point) -> None:
        self._check_start(point)
        momentum = self.state[point.key].get(self._momentum_key)
        if momentum is not None and momentum.shape != point.shape:
            raise ValueError(
                f"the optimizer's state has shape {tuple(momentum.shape)}, which does not fit {point.geometry}: "
                "give set_rank the optimizer, and load a model and its optimizer from the same checkpoint"
            )

    def _average_unsharded(self, points: list[Point]) -> None:
        """FSDP does not average the gradients of what it was told to ignore, so replicas would drift apart."""
        sharded: Any = next((point.key for point in points if point.is_plain and is_sharded(point.key)), None)
        if sharded is None:
            return
        for point in points:
            if point.is_plain or not point.has_gradient:
                continue
            egrad = point.gradient() / sharded.device_mesh.size()
            for group in sharded.device_mesh.get_all_groups():
                torch.distributed.all_reduce(egrad, group=group)
            point.write_gradient(egrad)
