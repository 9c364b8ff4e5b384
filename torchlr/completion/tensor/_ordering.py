"""An ordered mode: what the Tucker fit leaves of each fibre along that mode follows a chain in time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...bayes import Chain, Series, first_dynamics
from ...data import Units, series_units
from ...optim import Run
from ...sparse import Entries, sort_keys
from .._chaining import ChainSweeps, HeldOut
from .._stored_chain import chain_arrays, restore_chain

# The Tucker fit has taken most of what the fibres share.
_RANK = 8


def _fibre_keys(indices: Tensor, sizes: tuple[int, ...], mode: int) -> Tensor:
    others = [other for other in range(len(sizes)) if other != mode]
    return sort_keys(indices[others], tuple(sizes[other] for other in others))


class Remainder(NamedTuple):
    """The `chain` has a series, in its `units`, for each fibre with entries. `keys` number those, rising."""

    chain: Chain
    units: Units
    keys: Tensor

    @classmethod
    def fitted(
        cls, indices: Tensor, residuals: Tensor, sizes: tuple[int, ...], mode: int, run: Run, seed: int
    ) -> "Remainder":
        keys, fibres = _fibre_keys(indices, sizes, mode).unique(return_inverse=True)
        cells = Entries.from_triples(indices[mode], fibres, residuals, (sizes[mode], len(keys))).merged()
        # The Tucker fit has found the levels, and a fibre's few residuals would only add noise to them.
        scales = series_units(cells := cells.with_weights(None)).scale
        units, times = Units(0 * scales, scales), torch.arange(sizes[mode], dtype=torch.float64, device="cpu")
        cells, sweeps = units.standardized(cells), ChainSweeps(run, times, units, 0, adaptive=True)
        generator = torch.Generator().manual_seed(seed)  # How far the fit's own has moved depends on the dtype.
        training, held = HeldOut.split(cells, generator)
        series, run.phase = Series.of(training, times), "ordered sweeps"
        start = first_dynamics(series, min(_RANK, *series.values.shape), generator)
        dynamics = sweeps.trial(series, start, held).current.chain.dynamics
        return cls(Chain(Series.of(cells, times), dynamics), units, keys)

    def predicted(self, indices: Tensor, sizes: tuple[int, ...], mode: int, with_shares: bool) -> tuple[Tensor, Tensor]:
        """What to add at these entries; and the share of their variance that is left, if asked for."""
        keys = _fibre_keys(indices, sizes, mode)
        fibres = torch.searchsorted(self.keys, keys).clamp_max(len(self.keys) - 1)
        is_known, dynamics = self.keys[fibres] == keys, self.chain.dynamics
        found = self.chain.predicted(indices[mode].cpu().double(), fibres, with_shares)
        shares = found[-1] / (dynamics.noise + dynamics.H.square().sum(1))[fibres]
        return found[0] * self.units.scale[fibres] * is_known, shares.clamp_max(1).where(is_known, 1.0)

    def arrays(self, dtype: torch.dtype) -> dict[str, Any]:
        arrays = chain_arrays(self.chain, self.units) | {"series.keys": self.keys}
        return {name: array.to(dtype) if array.is_floating_point() else array for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Remainder":
        return cls(*restore_chain(arrays), arrays["series.keys"])
