"""The plan of a recommender's fit. Each phase starts from the factors of the one before.

- "search" fits the training part without confidence, and chooses the settings that need no new fit.
- "confidence" fits it again, with as much confidence as the regularization calls for, and chooses them anew.
- "final" fits all the data.
"""

import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...optim import Run, Stage, Status, When
from ...sparse import Entries
from ._feedback import Feedback
from ._hold_out import HoldOut, sure_gain
from ._scores import Columns, Readout, Settings, damping_of
from ._sweeps import Factors, Sweep, Sweeps, noise_level
from ._trial import POPULARITIES, PRIORS, Data, Trial, rounded

# Damping makes spare components harmless, so the search starts at a high rank: the first number, or as far down to the
# second as it takes to keep the factors within so many numbers.
_MOST_RANK, _LARGE_RANK, _NUMBERS = 512, 64, 1 << 26
# Sweeps end when one adds less than this share to all that is explained. Lists settle long before the loss does.
SETTLED = 0.02
# More is no better on average, and costs the scarcest data some of its hits.
_MOST_CONFIDENCE = 40.0


def first_rank(shape: tuple[int, int]) -> int:
    return min(*shape, _MOST_RANK, max(_LARGE_RANK, _NUMBERS // sum(shape)))


def _confidence_for(regularization: float, cells: Entries) -> float:
    """About 1 for rich data, which more would cost its weak components, and far more for scarce data. But once a
    column's entries outweigh its other cells, its scores are high for every row."""
    counts = cells.column_sums(None)
    density = float(counts @ counts / counts.sum() / cells.row_sums(None).count_nonzero())
    return rounded(min(8 * regularization * (1 + 5 * regularization), 0.5 / density, _MOST_CONFIDENCE))


class Position(NamedTuple):
    """Where the plan stands: the running `phase`, the best `settings` so far with their `gains` on the hold-out, the
    `confidence` under trial, and the mean gain of the most popular columns."""

    phase: str
    settings: Settings
    confidence: float
    gains: Tensor | None = None
    baseline: float | None = None


class Fit(NamedTuple):
    """`G` leaves out the rows' weights, which only scale it."""

    G: Tensor
    columns: Columns
    ridge: float
    settings: Settings
    loss: float
    status: Status


class Plan:
    """Settings that are `given` stay as they are."""

    def __init__(
        self, cells: Entries, feedback: Feedback, given: dict[str, Any], tol: float, seed: int, run: Run, shared: bool
    ) -> None:
        self.run, self.given, self.tol = run, given, tol
        self._whole, self._feedback, self._shared = Data(cells, feedback, shared), feedback, shared
        self._noise, self._generator = noise_level(self._whole.entries), torch.Generator().manual_seed(seed)
        settings = Settings(first_rank(cells.shape), rounded(self._noise), 0.0, POPULARITIES[0], PRIORS[0])
        settings = settings._replace(**given)
        self._hold_out = HoldOut.of(cells, feedback, self._generator) if len(given) < len(settings) else None
        self.position = Position("search" if self._hold_out else "final", settings, settings.confidence)
        self._positions: weakref.WeakKeyDictionary[Sweep, Position] = weakref.WeakKeyDictionary()

    def execute(self, start: Sweep | None) -> Fit:
        """From the beginning, or from a sweep that was saved at the present `position`."""
        if self._hold_out is not None and self.position.phase != "final":
            start = self._choose(Data(self._hold_out.training, self._feedback, self._shared), self._hold_out, start)
            if self.position.phase != "final":  # The run has halted.
                return self.recover(start)
        self._hold_out = None  # It holds a copy of the entries.
        stage = self._sweep(Sweeps(self._whole.entries, self.position.confidence), start)
        return self._fit(stage.current.factors, stage.status)

    def recover(self, state: Sweep) -> Fit:
        """The fit that a sweep of any phase stands for, with the settings of its own time."""
        self.position = self._positions.get(state, self.position)
        return self._fit(state.factors, Status.STOPPED)

    def _choose(self, data: Data, hold_out: HoldOut, start: Sweep | None) -> Sweep:
        """Go through the phases on the hold-out, and return the sweep that the next phase starts from."""
        while self.position.phase != "final":
            sweeps = Sweeps(data.entries, self.position.confidence)
            start = self._sweep(sweeps, start).current
            if not self.run.may_continue():
                break
            self.position = self._after(Trial(hold_out, data, sweeps, start.factors, self.position.settings))
            start = Sweep(start.factors.truncated(self.position.settings.rank), math.nan, math.inf)
        assert start is not None
        return start

    def _after(self, trial: Trial) -> Position:
        """Where confidence helps most, hits are too few to show it. So it stays unless it is surely worse."""
        best, is_first = self.position, self.position.phase == "search"
        if "regularization" not in self.given:
            trial.choose_regularization(self._noise, self.given.get("prior"))
        if "prior" not in self.given:
            trial.choose_prior()
        if "popularity" not in self.given:
            trial.choose_popularity()
        if best.gains is None or sure_gain(best.gains, trial.gains) <= 0:
            if "rank" not in self.given:
                trial.halve_rank()
            baseline = trial.baseline() if is_first else best.baseline
            best = best._replace(settings=trial.settings, gains=trial.gains, baseline=baseline)
        is_open = is_first and "confidence" not in self.given
        if is_open and (more := _confidence_for(best.settings.regularization, self._whole.targets)):
            return best._replace(phase="confidence", confidence=more)
        return best._replace(phase="final", confidence=best.settings.confidence)

    def _sweep(self, sweeps: Sweeps, start: Sweep | None) -> Stage[Sweep]:
        position, self.run.phase = self.position, self.position.phase
        factors = start.factors if start else sweeps.start(position.settings.rank, self._generator)
        first = Sweep(factors, sweeps.loss(factors), start.progress if start else math.inf)
        metrics = {"confidence": position.confidence}
        metrics |= {} if position.gains is None else {"held_out_ndcg": float(position.gains.mean())}
        settled = When(lambda sweep: sweep.progress < self.tol)

        def observe(sweep: Sweep) -> None:
            sweep.metrics.update(metrics)
            self._positions[sweep] = position

        return self.run.iterate(first, sweeps.step, [settled], observe)

    def _fit(self, factors: Factors, status: Status) -> Fit:
        data, settings = self._whole, self.position.settings
        sweeps, factors = Sweeps(data.entries, settings.confidence), factors.truncated(settings.rank)
        G = sweeps.last_rows(factors).div_(data.row_weights.unsqueeze(1))
        readout = Readout(factors.H, data.weights, data.targets, sweeps.ridge, settings.confidence)
        columns = readout.columns(damping_of(factors, settings), settings.popularity)
        return Fit(G, columns, sweeps.ridge, settings, sweeps.loss(factors), status)
