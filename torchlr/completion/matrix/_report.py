"""What a fit has to say of itself: the self-check, the entries that it distrusts, its summary and its warnings."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...bayes import Assessment, MatrixPosterior, is_clustered
from ...linalg import dot, gram
from ...objectives import Estimate
from ...optim import Result, Status
from ...sparse import Entries

# Residuals have heavy tails if their `tail_weight` is above that of the Laplace distribution.
HEAVY_TAILS = 2.0
Triples = tuple[Tensor, Tensor, Tensor]


class Outliers(NamedTuple):
    """Ids as `recommend` gives them, the `values` that were observed there, and those that were `expected`."""

    rows: Any
    cols: Any
    values: Tensor
    expected: Tensor


@dataclass(frozen=True)
class Report:
    """`errors` is None if the fit did not check itself. `distrusted` holds outliers' rows, columns and values.
    `order` tells of the trial of an order in time, if there was one."""

    errors: Assessment | None = None
    distrusted: Triples | None = None
    order: str = ""

    def with_outliers(self, more: Triples) -> "Report":
        before = self.distrusted or [part[:0] for part in more]
        rows, cols, values = (torch.cat([old.to(new), new]) for old, new in zip(before, more, strict=True))
        return replace(self, distrusted=(rows, cols, values)) if len(more[0]) else self


class Fit(NamedTuple):
    """What a step of the plan returns. `timeline` is there if it follows an order in time."""

    posterior: MatrixPosterior
    loss: float
    status: Status
    report: Report
    timeline: Any = None


def triples(entries: Entries) -> Triples:
    return entries.pattern.rows().long(), entries.pattern.columns.long(), entries.values


def tail_weight(entries: Entries, estimate: Estimate) -> float:
    """The residuals' mean square over their squared mean size. It is π / 2 if they are Gaussian."""
    sizes = entries.residual(*estimate.pair()).abs()
    total = entries.sum(sizes)
    return entries.count * entries.sum(sizes.div_(total or 1.0).square_())


def is_poor_minimum(entries: Entries, estimate: Estimate, generator: torch.Generator) -> bool:
    """Whether a stalled least-squares fit is wrong between its entries.

    It is if it is far larger there, or if its residual gathers at the seams between loosely linked blocks.
    """
    G, H = estimate.pair()
    if float(dot(gram(G), gram(H))) / (len(G) * len(H)) > 4 * entries.sum_of_squares / entries.total_weight:
        return True
    return tail_weight(entries, estimate) > 2 * HEAVY_TAILS and is_clustered(entries, generator)


def warn_of_failure(report: Report, entries: Entries, status: Status, is_ordered: bool) -> None:
    """Say so, with the likely cause, if the model has learned nothing that means would not tell."""
    if entries.count > 1 and not entries.variance:
        cure = "If the entries are clicks, add zeros for some that are not"
        warnings.warn(f"all values are equal, so the model cannot tell one cell from another. {cure}", stacklevel=3)
    elif status is Status.LOCAL_MINIMUM:
        warnings.warn(status.advice, stacklevel=3)
    elif report.errors is not None and not report.errors.beats_baseline:
        each = entries.count / max(int((entries.totals_along(axis, None) > 0).sum()) for axis in (0, 1))
        cause = "the data has no low-rank structure above its noise"
        if is_ordered:
            cause = "successive values say too little of each other"
        elif each < 4:
            cause = f"{each:.1f} entries to a row or column are too few"
        elif status is Status.NOISE_LEVEL:
            cause = "it overfits without regularization"
        error, baseline, _ = report.errors
        found = f"no better than row and column means ({error:.3g} against {baseline:.3g} in standardized units)"
        warnings.warn(f"the fit predicts {found}: probably {cause}", stacklevel=3)


def summarize(posterior: MatrixPosterior, report: Report, seen: Entries, result: Result, **more: str) -> str:
    """`more` lines are added, or take the place of those of their names. An empty one is left out."""
    (n, m), units, likelihood = seen.shape, posterior.units, posterior.likelihood
    # Rows or columns with scales of their own have no unit in common.
    common = bool((units.scale == units.scale[0]).all())
    scale, unit = (float(units.scale[0]), "") if common else (1.0, f" of a {('row', 'column')[units.axis]}'s scale")
    unit += " (of logarithms)" if likelihood.name == "lognormal" else ""
    lines = {"data": f"{n} x {m}, with {len(seen.values)} entries", "plan": ", ".join(result.phases) or "not recorded"}
    lines["status"] = f"{result.status.value} after {result.iterations} iterations. {result.status.advice}"
    lines["rank"] = f"{posterior.rank}{', and biases' * posterior.biased}"
    lines["likelihood"] = likelihood.name if posterior.learned else "gaussian, by least squares"
    if report.distrusted is not None:
        lines["likelihood"] += f"; {len(report.distrusted[0])} entries are outliers"
    if likelihood.has_noise:
        variance = float(posterior.rows.prior.noise * posterior.cols.prior.noise) + likelihood.scatter
        lines["noise"] = f"{scale * variance**0.5:.3g}{unit}"
    if report.errors is not None:
        error, baseline, _ = (scale * value for value in report.errors)
        lines["error"] = f"{error:.3g}{unit} on entries left out; row and column means give {baseline:.3g}"
    lines["order"] = f"none; {report.order}" if report.order else "none"
    return "\n".join(f"{name:12}{text}" for name, text in (lines | more).items() if text)
