"""An ordered mode: what the Tucker fit leaves of each fibre along that mode follows a dynamic factor model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...bayes import Mixture, Series, StateSpace
from ...data import Standardization, series_standardization
from ...optim import Run
from ...sparse import Entries, sort_keys
from .._series_fit import SeriesSweeps, Split
from .._stored_series import restore_series, series_arrays

# The Tucker fit has taken most of what the fibres share.
_RANK = 8


def _fibre_keys(indices: Tensor, sizes: tuple[int, ...], mode: int) -> Tensor:
    others = [other for other in range(len(sizes)) if other != mode]
    return sort_keys(indices[others], tuple(sizes[other] for other in others))


class Remainder(NamedTuple):
    """The `model` has a series, in its `units`, for each fibre with entries. `keys` number those, rising."""

    model: StateSpace
    units: Standardization
    keys: Tensor

    @classmethod
    def fitted(cls, indices: Tensor, residuals: Tensor, sizes: tuple[int, ...], mode: int, run: Run) -> "Remainder":
        keys, fibres = _fibre_keys(indices, sizes, mode).unique(return_inverse=True)
        cells = Entries.from_triples(indices[mode], fibres, residuals, (sizes[mode], len(keys))).merged()
        # The Tucker fit has found the levels, and a fibre's few residuals would only add noise to them.
        scales = series_standardization(cells := cells.with_weights(None)).scale
        units, times = Standardization(0 * scales, scales), torch.arange(sizes[mode], dtype=torch.float64, device="cpu")
        cells, run.phase = units.standardized(cells), "ordered sweeps"
        trial = SeriesSweeps(run, units, 0, _RANK, adaptive=True).trial(Split.like_the_gaps(cells, times))
        return cls(StateSpace(Series.of(cells, times), trial.dynamics), units, keys)

    def predicted(self, indices: Tensor, sizes: tuple[int, ...], mode: int, with_shares: bool) -> tuple[Tensor, Tensor]:
        """What to add at these entries; and the share of their variance that is left, if asked for."""
        keys = _fibre_keys(indices, sizes, mode)
        fibres = torch.searchsorted(self.keys, keys).clamp_max(len(self.keys) - 1)
        is_known, dynamics = self.keys[fibres] == keys, self.model.dynamics
        found = self.model.predicted(indices[mode].cpu().double(), fibres, with_shares)
        shares = found[-1] / (dynamics.noise + dynamics.H.square().sum(1))[fibres]
        return found[0] * self.units.scale[fibres] * is_known, shares.clamp_max(1).where(is_known, 1.0)

    def arrays(self, dtype: torch.dtype) -> dict[str, Any]:
        arrays = series_arrays(Mixture.alone(self.model), self.units) | {"series.keys": self.keys}
        return {name: array.to(dtype) if array.is_floating_point() else array for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Remainder":
        mixture, units = restore_series(arrays)
        return cls(mixture.models[0], units, arrays["series.keys"])
