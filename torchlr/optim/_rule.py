"""`Rule`: all that an optimizer for minibatches does around its update."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._checks import check_number
from ..geometry import Euclidean, Geometry, TwoFactor
from ..linalg import cast, dot, full_precision, working_dtype
from ..parameter import is_sharded
from ._distributed import Shards, average_unsharded
from ._groups import groups_of
from ._point import KnownPoints, Point
from ._replay import Replays
from ._stack import Parameters, Rows, Stack, Stacks, State, per_point
from ._state import Recombination, RiemannianOptimizer


class Rule(RiemannianOptimizer):
    """An optimizer that is given by its `initial_state` and its `update`. `params` may be a model.

    Both see a stack: points of one geometry and shape along a first axis, in float32 or better. So does every tensor
    of the state. A plain parameter is a point of `Euclidean`, and a LoRA pair is one of `TwoFactor`.
    """

    _takes_pairs = True
    _momentum_key: ClassVar[str] = "momentum"
    _keeps_remainder: ClassVar[bool] = True
    # The entries of the state that stay true when a point that has other than two factors changes its rank.
    _rank_free: ClassVar[tuple[str, ...]] = ()

    def __init__(self, params: ParamsT | nn.Module, defaults: State) -> None:
        super().__init__(groups_of(params) if isinstance(params, nn.Module) else params, defaults)

    def initial_state(self, geometry: Geometry, x: Tensor, group: State) -> State:
        """The tensors that the points `x` start with."""
        return {}

    def update(self, geometry: Geometry, x: Tensor, egrad: Tensor, state: State, group: State) -> tuple[Tensor, State]:
        """The points and their state after one step against autograd's gradient `egrad`.

        `state["step"]` counts from one. `group` has the settings, and the `dtype` in which the points are stored.
        The results may reuse the memory of `x` and of the state, but `egrad` must stay as it is.
        """
        raise NotImplementedError(f"{type(self).__name__} has no `update`")

    def recombine(self, state: State, change: Recombination) -> State:
        """The state of a `TwoFactor` point after `set_rank` or `balance` has recombined its columns.

        `change(u)` carries a step along, and `change.dual(u)` a gradient. With an empty result the point starts afresh.
        """
        return {}

    def _leaves_to_torch(self, point: Point, group: State) -> bool:
        """Whether `_torch_update` moves this point, in place of `update`."""
        return False

    def _torch_update(self, xs: list[Tensor], gradients: list[Any], states: list[State], group: State) -> None:
        raise NotImplementedError

    @cached_property
    def _known(self) -> KnownPoints:
        return KnownPoints()

    @cached_property
    def _stacks(self) -> Stacks:
        return Stacks()

    @cached_property
    def _replayed(self) -> Replays:
        return Replays()

    def add_param_group(self, param_group: State) -> None:
        settings = {**self.defaults, **param_group}
        for name in settings.keys() & {"lr", "eps", "weight_decay", "momentum", "dampening"}:
            check_number(name, settings[name].item() if isinstance(settings[name], Tensor) else settings[name])
        for name in ("capturable", "differentiable"):
            if settings.get(name):
                raise ValueError(f"{type(self).__name__} does not support {name}=True")
        if settings.get("fused") and settings.get("foreach"):
            raise ValueError("fused and foreach cannot both be True")
        super().add_param_group(param_group)

    def state_dict(self) -> State:
        self._stacks.release()
        return super().state_dict()

    def __getstate__(self) -> State:
        self._stacks.release()
        return super().__getstate__()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        # A compiler would find nothing but breaks in the bookkeeping, and must not run while a graph is recorded.
        torch.compiler.disable(Rule._move_all)(self)
        return loss

    def _move_all(self) -> None:
        groups = [self._known.of(place, group) for place, group in enumerate(self.param_groups)]
        average_unsharded([point for points in groups for point in points])
        ways = list(map(self._ways, groups, self.param_groups))
        kept = self._stacks.of([way[Parameters] for way in ways], self.state, self._check_state)
        for way, stacks, group in zip(ways, kept, self.param_groups, strict=True):
            if plain := [point.key for point in way[None]]:
                self._torch_update(plain, [x.grad for x in plain], [self.state[x] for x in plain], group)
            for stack in stacks:
                self._move(stack, group)
            for point in way[Shards]:
                self._move(Shards(point, self.state[point.key]), group)
            for point in way[Rows]:
                self._move_rows(point, group)

    def _ways(self, points: list[Point], group: State) -> dict[type[Stack] | None, list[Point]]:
        """The points that have a gradient, by the kind of stack in which they move."""
        ways: dict[type[Stack] | None, list[Point]] = defaultdict(list)
        for point in points:
            if point.has_gradient:
                whole = None if self._leaves_to_torch(point, group) else Shards if is_sharded(point.key) else Parameters
                ways[Rows if point.moves_by_rows else whole].append(point)
        return ways

    def _move(self, stack: Stack, group: State) -> None:
        geometry, dtype = stack.geometry, working_dtype(stack.stored)
        x, egrad, poison = cast(stack.read(), dtype), cast(stack.gradient(), dtype), None
        state = dict(stack.state or self.initial_state(geometry, x, group))
        state["step"] = state.get("step", 0) + 1
        x = x + state.pop("remainder") if "remainder" in state else x
        # A point becomes NaN, as under torch's optimizers, if it or its gradient is not finite. A retraction's
        # decomposition would raise for the whole stack instead. Only on the CPU can one look first without waiting.
        if not isinstance(stack.space, TwoFactor | Euclidean) and not (x.is_cpu and math.isfinite(dot(x, egrad))):
            poison = per_point((0 * x * egrad).reshape(len(x), -1).sum(1), x)
            x, egrad = x.nan_to_num(0.0, 0.0, 0.0), egrad.nan_to_num(0.0, 0.0, 0.0)
        settings = {**group, "lr": float(group["lr"]), "dtype": stack.stored}
        with full_precision(x.device):
            x, moved = self.update(geometry, x, -egrad if group.get("maximize") else egrad, state, settings)
        stack.write(x if poison is None else x + poison)
        stack.commit({**moved, "step": state["step"], **self._remainder(x, stack.stored, stack.state)})

    def _move_rows(self, point: Point, group: State) -> None:
        self._check_state(point)
        state, by_torch = self.state[point.key], self._leaves_to_torch(point, group)
        if not state and not by_torch:
            table = Parameters([point], [state])
            table.commit(self.initial_state(table.geometry, cast(table.read(), working_dtype(table.stored)), group))
        if (rows := Rows(point, state)).count and by_torch:
            self._torch_update([x := rows.read()], [rows.gradient()], [rows.state], group)
            rows.write(x)
            rows.commit(rows.state)
        elif rows.count:
            self._move(rows, group)

    def _remainder(self, x: Tensor, stored: torch.dtype, state: State) -> State:
        """What rounding takes from `x`. Most steps are below the spacing of half-precision numbers, and must add up."""
        is_kept = "remainder" in state or (x.dtype != stored and self._keeps_remainder)
        return {"remainder": x - x.to(stored)} if is_kept else {}

    def _check_state(self, point: Point) -> None:
        self._check_start(point)
        momentum = self.state[point.key].get(self._momentum_key)
        if momentum is not None and momentum.shape != point.shape:
            raise ValueError(
                f"the optimizer's state has shape {tuple(momentum.shape)}, which does not fit {point.geometry}: "
                "give set_rank the optimizer, and load a model and its optimizer from the same checkpoint"
            )
        if not point.is_plain and isinstance(self.state[point.key].get("step"), Tensor):
            raise ValueError(f"the state of a point of {point.geometry} was saved by AdamW, and cannot be used")
        # torch.distributed.checkpoint wants an entry for each parameter, and so for a pair's second one.
        self.state.setdefault(point.parameters[-1], {})

    def _exact_state(self) -> set[Tensor]:
        groups = ((group, self._known.of(place, group)) for place, group in enumerate(self.param_groups))
        return {point.key for group, points in groups for point in points if not self._leaves_to_torch(point, group)}

    def _read(self, point: Point) -> Tensor:
        return point.read() + self.state.get(point.key, {}).get("remainder", 0)

    def _write(self, point: Point, x: Tensor) -> None:
        point.write(x)
        if state := self.state.get(point.key):
            state.update(self._remainder(x, point.key.dtype, state))

    def _change_rank(self, parameter: Tensor, change: Recombination | None) -> None:
        if state := {name: value for name, value in self.state.get(parameter, {}).items() if name != "remainder"}:
            kept = {name: state[name] for name in self._rank_free if name in state}
            self.state[parameter] = kept if change is None else self.recombine(state, change)

    _change_representative = _change_rank
