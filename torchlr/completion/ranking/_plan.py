"""The plan of a recommender's fit. Each phase starts from the factors of the one before.

- "search" fits the training part without confidence, and chooses the settings that need no new fit.
- "confidence" fits it again, with as much confidence as the regularization calls for, and chooses them anew.
- "final" fits all the data.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...optim import Run, Stage, When
from ...sparse import Entries
from .._checkpoint import Named
from .._fitting import Sweep
from ._feedback import Feedback
from ._scores import About, Columns, Readout, Settings, Targets, damping_of
from ._sweeps import Factors, Sweeps
from ._trial import POPULARITIES, PRIORS, HoldOut, Trial, ndcg, rounded, sure_gain

# Damping makes spare components harmless, so the search starts at a high rank: the first number, or as far down to the
# second as it takes to keep the factors within so many numbers.
_MOST_RANK, _LARGE_RANK, _NUMBERS = 512, 64, 1 << 26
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
    """Where the plan stands, and all that a checkpoint holds.

    The running `phase` tries a `confidence`, and has reached `factors`. Its last sweep added the share `progress` to
    all that they explain. The best `settings` yet have `gains` on the hold-out, and popularity the mean `baseline`.
    """

    phase: str
    confidence: float
    factors: Factors
    progress: float
    settings: Settings
    gains: Tensor | None = None
    baseline: float | None = None


class Plan:
    """Settings that are `given` stay as they are. If the fit is `shared`, each process sweeps a part of the cells."""

    def __init__(
        self, cells: Entries, feedback: Feedback, given: dict[str, Any], tol: float, seed: int, run: Run, shared: bool
    ) -> None:
        self._run, self._given, self._tol, self._feedback, self._shared = run, given, tol, feedback, shared
        self._whole, self._generator = Targets(cells, feedback, shared), torch.Generator().manual_seed(seed)
        is_open = len(given) < len(Settings._fields)
        self._hold_out = HoldOut.of(cells, feedback, self._generator) if is_open else None

    def execute(self, position: Position | None) -> tuple[Tensor, Columns, About, float]:
        """The `fit` at the end, from the beginning or from a `position` that was saved."""
        if self._hold_out is not None:
            position = self._searched(self._hold_out, position)
            if position.phase != "final":  # The run has halted.
                return self.fit(position)
        self._hold_out = None  # It holds a copy of the entries.
        return self.fit(self._swept(self._whole.sweeps, position or self._start("final", self._whole.sweeps)))

    def _start(self, phase: str, sweeps: Sweeps) -> Position:
        rank, noise = first_rank(sweeps.entries.shape), self._whole.sweeps.noise_level
        settings = Settings(rank, rounded(noise), 0.0, POPULARITIES[0], PRIORS[0])._replace(**self._given)
        return Position(phase, settings.confidence, sweeps.start(settings.rank, self._generator), math.inf, settings)

    def _searched(self, hold_out: HoldOut, position: Position | None) -> Position:
        targets = Targets(hold_out.training, self._feedback, self._shared)
        position = position or self._start("search", targets.sweeps)
        while position.phase != "final":
            position = self._swept(targets.sweeps, position)
            if not self._run.may_continue():
                break
            position = self._after(Trial(hold_out, targets, position.factors, position.confidence), position)
        return position

    def _swept(self, sweeps: Sweeps, start: Position) -> Position:
        confidence, total = start.confidence, (1 + start.confidence) * sweeps.entries.sum_of_squares
        metrics = {"confidence": confidence}
        metrics |= {} if start.gains is None else {"held_out_ndcg": float(start.gains.mean())}

        def step(last: Sweep[Position]) -> Sweep[Position]:
            loss = sweeps.loss(factors := sweeps.step(last.fit.factors, confidence), confidence)
            progress = (last.loss - loss) / (total - loss) if loss < total else 0.0
            return Sweep(start._replace(factors=factors, progress=progress), _pair, loss)

        self._run.phase, first = start.phase, Sweep(start, _pair, sweeps.loss(start.factors, confidence))
        settled = When(lambda sweep: sweep.fit.progress < self._tol)
        return self._run.iterate(first, step, [settled], lambda sweep: sweep.metrics.update(metrics)).current.fit

    def _after(self, trial: Trial, last: Position) -> Position:
        """The start of the next phase, with the settings that the `trial` of the `last` one favours."""
        given, settings = self._given, last.settings._replace(confidence=last.confidence)
        if "regularization" not in given:
            settings = trial.with_regularization(settings, self._whole.sweeps.noise_level, given.get("prior"))
        if "prior" not in given:
            settings = trial.with_prior(settings)
        settings, gains = trial.with_popularity(settings, () if "popularity" in given else POPULARITIES)
        # Where confidence helps most, hits are too few to show it. So it stays unless it is surely worse.
        if last.gains is not None and sure_gain(last.gains, gains) > 0:
            settings, gains = last.settings, last.gains
        elif "rank" not in given:
            settings, gains = trial.with_halved_rank(settings, gains)
        phase, confidence, baseline = "final", settings.confidence, last.baseline
        if last.phase == "search":
            baseline = float(trial.gains(ndcg, settings._replace(rank=0, prior=1.0)).mean())
            if "confidence" not in given and (more := _confidence_for(settings.regularization, self._whole.cells)):
                phase, confidence = "confidence", more
        return Position(phase, confidence, last.factors.truncated(settings.rank), math.inf, settings, gains, baseline)

    def fit(self, position: Position) -> tuple[Tensor, Columns, About, float]:
        """What a position of any phase stands for on all the data, and its loss. G is without the rows' weights."""
        targets, (*_, settings, gains, baseline) = self._whole, position
        sweeps, confidence, factors = targets.sweeps, settings.confidence, position.factors.truncated(settings.rank)
        G = sweeps.last_rows(factors, confidence).div_(targets.row_weights.unsqueeze(1))
        readout = Readout(factors.H, targets.weights, targets.cells, ridge := sweeps.ridge(confidence), confidence)
        columns = readout.columns(damping_of(factors, settings), settings.popularity)
        held_out = None if gains is None or baseline is None else (float(gains.mean()), baseline)
        return G, columns, About(self._feedback, settings, ridge, held_out), sweeps.loss(factors, confidence)

    def describe(self, stage: Stage[Sweep[Position]]) -> tuple[Named, Named]:
        about = stage.current.fit._asdict()
        arrays, gains = about.pop("factors")._asdict(), about.pop("gains")
        return arrays | ({} if gains is None else {"gains": gains}), about | {"settings": about["settings"]._asdict()}

    def restore(self, arrays: Named, about: Named) -> Position:
        arrays = {name: array.to(self._whole.weights.device) for name, array in arrays.items()}
        factors, settings = Factors(*(arrays[name] for name in Factors._fields)), Settings(**about["settings"])
        reached = about["phase"], about["confidence"], factors, about["progress"]
        return Position(*reached, settings, arrays.get("gains"), about["baseline"])


def _pair(position: Position) -> tuple[Tensor, Tensor]:
    return position.factors.G, position.factors.H
