"""The arguments of `complete`, checked, with the library's choices filled in."""

from dataclasses import dataclass, replace
from typing import Any

from ..._checks import check_choice, check_integer, check_number
from ...bayes import LIKELIHOODS
from ...geometry import Embedded, FixedRank, Polar, SubspaceProjection, ThreeFactor, TwoFactor
from ...optim import METHODS
from .._fitting import check_regularization

_GEOMETRIES: dict[str, tuple[type[FixedRank], tuple[str, ...]]] = {
    "two_factor": (TwoFactor, ("tuned", "natural", "euclidean", "sampled")),
    "three_factor": (ThreeFactor, ("tuned", "natural")),
    "polar": (Polar, ("natural",)),
    "subspace": (SubspaceProjection, ("natural", "euclidean")),
    "embedded": (Embedded, ("euclidean",)),
}
ORDERS = "rows", "columns"
STARTS = ("spectral", "random", "lmafit", "submatrix", "annealed")


@dataclass(frozen=True)
class Options:
    """`ridge` is None if regularization is to be learned, and `init` if the start is the library's to choose."""

    rank: int | None
    ridge: float | None
    biases: bool
    geometry: str = "two_factor"
    metric: str = "sampled"
    optimizer: str = "rcg"
    rank_strategy: str = "auto"
    init: str | None = None
    tol: float | None = None
    solver_was_named: bool = False
    likelihood: str = "auto"
    order: str | None = None

    @classmethod
    def checked(cls, rank: Any, regularization: Any, biases: Any, tol: Any, *names: Any) -> "Options":
        geometry, metric, optimizer, rank_strategy, init, likelihood, order = names
        rank = None if rank is None else check_integer("rank", rank)
        tol = None if tol is None else check_number("tol", tol)
        ridge = check_regularization(regularization)
        check_choice("likelihood", likelihood, ["auto", *LIKELIHOODS])
        if likelihood not in ("auto", "gaussian") and ridge is not None:
            raise ValueError(f"likelihood={likelihood!r} needs regularization='auto': a number means least squares")
        if order is not None:
            check_choice("order", order, ("auto", *ORDERS))
        if biases is not None and not isinstance(biases, bool):
            raise TypeError(f"biases must be True, False or None, got {biases!r}")
        named = geometry is not None or metric is not None or optimizer is not None
        if init is not None:
            check_choice("init", init, STARTS)
        elif geometry is not None or metric not in (None, "sampled"):
            init = "spectral"
        if check_choice("rank_strategy", rank_strategy, ("auto", "fixed", "grow")) == "fixed" and rank is None:
            raise ValueError("rank_strategy='fixed' needs a rank")
        if metric is None and geometry is None:
            metric = "sampled"
        geometry = check_choice("geometry", "two_factor" if geometry is None else geometry, _GEOMETRIES)
        metrics = _GEOMETRIES[geometry][1]
        if metric == "sampled" and geometry != "two_factor":
            raise ValueError(f"metric='sampled' scales the rows of two factors; it has no form for {geometry!r}")
        metric = check_choice(f"metric for {geometry!r}:", metrics[0] if metric is None else metric, metrics)
        optimizer = check_choice("optimizer", "rcg" if optimizer is None else optimizer, [*METHODS, "rsgd"])
        biases = ridge != 0 if biases is None else biases
        return cls(rank, ridge, biases, geometry, metric, optimizer, rank_strategy, init, tol, named, likelihood, order)

    def for_complex_values(self, biases: bool | None, has_features: bool) -> "Options":
        """Only least squares takes them, so without a number it is the plain one, and growth finds the rank."""
        if biases or has_features or self.order in ORDERS or self.likelihood not in ("auto", "gaussian"):
            raise ValueError("biases, features, an order and other likelihoods need real values, and these are complex")
        strategy = "grow" if self.rank is None else self.rank_strategy
        return replace(self, ridge=self.ridge or 0.0, biases=False, rank_strategy=strategy)

    @property
    def fixed_rank(self) -> int | None:
        """The rank that the model must have; with growth, `rank` is only a limit."""
        return None if self.rank_strategy == "grow" else self.rank

    @property
    def learns(self) -> bool:
        """Whether the fit begins with sweeps. They find the rank for a numeric regularization too."""
        return self.ridge is None or (self.rank is None and self.rank_strategy == "auto")

    def space(self, n: int, m: int, rank: int) -> FixedRank:
        kind, metrics = _GEOMETRIES[self.geometry]
        choice: dict[str, Any] = {"metric": self.metric} if len(metrics) > 1 and self.metric != "sampled" else {}
        return kind(n, m, rank, **choice)
