"""Variational Bayes for a Tucker tensor: a sweep updates each factor's rows in turn, then the core, then the noise.

    y = ⟨G, u₁ ⊗ ⋯ ⊗ u_d⟩ + e       e has the variance σ² / (w₁ ⋯ w_d), with a weight w for each slice
    rows u follow a `RowPrior`        G has zero mean and the covariance Λ₁ ⊗ ⋯ ⊗ Λ_d

A row's system is exact in the other modes' means. Their covariances enter as averages over each mode, since the
exact sum would need a core with squared ranks. Each mode is kept in the basis in which its rows have a mean second
moment of I and Λ is diagonal. The core's precision is then diagonal on average over the entries, and is taken to be so.
"""

import copy
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._memory import require_memory
from ..geometry import Geometry, Tucker
from ..linalg import conjugate_gradients, dot, floored, mode_product, multilinear, pack, to_double, unfold, unpack
from ..optim import State
from ..sparse import Entries, Fibres, RowSystems, TensorSamples, block_products, sum_of_squares
from ._tucker_posterior import TuckerPosterior
from ._tucker_priors import LEAST_VARIANCE, RowPrior, divergence, slice_weights

# The tolerance and the most steps of the core's solve. Missing blocks leave directions that only the prior decides,
# and conjugate gradients reach those last.
_SCATTERED_SOLVE, _BLOCKS_SOLVE = (0.1, 20), (1e-3, 300)


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    return functools.reduce(lambda product, vector: product.unsqueeze(-1) * vector, vectors)


class TuckerSweep(State):
    """The posterior and the priors after a sweep, for the slices that are `seen` and in multiples of `unit`.

    The `loss` is the variational bound, scaled to read like a sum of squares. Lists have one item for each mode.
    """

    def __init__(self, space: Tucker, factors: Sequence[Tensor], seen: list[Tensor], unit: float) -> None:
        super().__init__(math.nan, {})
        self.space, self.seen, self.unit, self.dtype = space, seen, unit, factors[0].dtype
        self.core, self.variances = to_double(factors[0]) / unit, to_double(torch.zeros_like(factors[0]))
        self.means = [to_double(U[rows]) for U, rows in zip(factors[1:], seen, strict=True)]
        identities = [pack(torch.eye(U.shape[1], dtype=U.dtype, device=U.device)) for U in self.means]
        self.covariances = [LEAST_VARIANCE / len(U) * eye.expand(len(U), -1) for U, eye in zip(self.means, identities, strict=True)]
        self.weights = [U.new_ones(len(U)) for U in self.means]
        self.spectra = [U.new_ones(U.shape[1]) for U in self.means]  # The diagonal of Λ.
        self.average_covariances = list(map(unpack, identities))
        self.correlations = [0.0] * len(seen)
        self.fitted_numbers = [0.0] * len(seen)  # The effective number of parameters in each factor.
        self.noise, self.design_effect, self.total_weight = 1.0, 1.0, 1.0
        self.misfit, self.movement = math.nan, math.inf
        self.provisional = True  # Until a sweep has found the covariances.

    def successor(self) -> "TuckerSweep":
        """A copy to update. Tensors are replaced and never changed, so the two can share them."""
        twin = copy.copy(self)
        vars(twin).update({name: item.copy() for name, item in vars(self).items() if isinstance(item, list | dict)})
        return twin

    @property
    def tempered_noise(self) -> float:
        return self.noise * self.design_effect

    @property
    def freedom(self) -> float:
        """The effective number of parameters, less those that only change the bases."""
        core = float(self.variances.sum()) * self.total_weight / self.tempered_noise
        bases = sum(float((1 - C.diagonal()).sum()) ** 2 for C in self.average_covariances)
        return max(core + sum(self.fitted_numbers) - bases, 0.0)

    def factors(self) -> list[Tensor]:
        """The mean, as a core and factors in the data's units. Rows that are not seen are zero."""
        frames = [U.new_zeros(len(rows), U.shape[1]).index_put((rows,), U) for U, rows in zip(self.means, self.seen, strict=True)]
        return [self.core * self.unit, *frames]

    def point(self) -> Tensor:
        return self.space.from_factors(*self.factors()).to(self.dtype)

    def points(self) -> list[tuple[Geometry, Tensor]]:
        return [(self.space, self.point())]

    def posterior(self) -> TuckerPosterior:
        noise = [self.noise / self.weights[0], *(1 / weights for weights in self.weights[1:])]
        return TuckerPosterior(self.core, self.variances, self.means, self.covariances, noise)

    def correction(self, core: Tensor, skip: int | None = None) -> Tensor:
        """(E ⊗uuᵀ − ⊗ūūᵀ) applied to `core`, on average over the entries, for the rows of all modes but `skip`."""
        # Summed term by term, since the difference itself would lose a small noise to rounding.
        total = torch.zeros_like(core)
        for mode, covariance in enumerate(self.average_covariances):
            if mode != skip:
                term = mode_product(core, covariance, mode)
                total, core = total + term, core - term
        return total

    def change_basis(self, mode: int, totals: Tensor) -> None:
        """Refit one mode's Λ, and go to its basis. `totals` sum the weights of the entries in each slice."""
        U, shares = self.means[mode], totals / totals.sum()
        average = unpack(shares @ self.covariances[mode])
        sizes, axes = torch.linalg.eigh(U.mT @ (shares.unsqueeze(1) * U) + average)
        sizes = floored(sizes).sqrt()
        precisions = 1 / _outer([torch.ones_like(s) if k == mode else s for k, s in enumerate(self.spectra)])
        scatter = unfold(self.core * precisions, mode) @ unfold(self.core, mode).mT
        scatter += unfold(self.variances * precisions, mode).sum(1).diag()
        spectrum, turn = torch.linalg.eigh((axes * sizes).mT @ scatter @ (axes * sizes) * len(sizes) / self.core.numel())
        basis = axes / sizes @ turn
        self.spectra[mode] = floored(spectrum, LEAST_VARIANCE, LEAST_VARIANCE)
        self.core, self.means[mode] = mode_product(self.core, (axes * sizes @ turn).mT, mode), U @ basis
        self.covariances[mode] = pack(basis.mT @ unpack(self.covariances[mode]) @ basis)
        self.average_covariances[mode], self.total_weight = basis.mT @ average @ basis, float(totals.sum())

    def update_variances(self) -> None:
        self.variances = 1 / (self.total_weight / self.tempered_noise + 1 / _outer(self.spectra))


class TuckerSweeps:
    """Sweeps over `samples`, whose slices are among those `seen`.

    If gaps come in whole blocks, such as fibres, `blocks` numbers each entry's block. Residuals that agree within a
    block then count as less evidence, since they tell nothing of the blocks that are missing.
    """

    def __init__(self, samples: TensorSamples, seen: list[Tensor], blocks: Tensor | None = None) -> None:
        self.seen, self.blocks, self.count = seen, blocks, len(samples)
        self.unit = math.sqrt(sum_of_squares(samples.values) / len(samples)) or 1.0
        values, sizes = to_double(samples.values) / self.unit, [int(rows.sum()) for rows in seen]
        indices = torch.stack([(rows.cumsum(0) - 1)[index] for rows, index in zip(seen, samples.indices, strict=True)])
        self.fibres = [Fibres(indices, sizes, mode, values) for mode in range(len(sizes))]
        self.unfoldings = [
            Entries.from_triples(index, fibres.numbers, values, (size, fibres.indices.shape[1]))
            for index, fibres, size in zip(indices, self.fibres, sizes, strict=True)
        ]
        self._samples = samples

    def start(self, space: Tucker, x: Tensor, earlier: TuckerSweep | None = None) -> TuckerSweep:
        """A state that is certain of the point `x`. It keeps the noise of an `earlier` one."""
        modes = zip(self.unfoldings, space.ranks, strict=True)
        needed = max(24 * rank * (rank * entries.shape[0] + entries.shape[1]) for entries, rank in modes)
        require_memory(needed, f"the posterior at ranks {space.ranks}")
        state = TuckerSweep(space, space.factors(x), self.seen, self.unit)
        if earlier is not None:
            state.weights = earlier.weights.copy()
        for mode, (fibres, entries) in enumerate(zip(self.fibres, self.unfoldings, strict=True)):
            state.change_basis(mode, state.weights[mode] * _sums(entries, None, fibres.products(state.weights)))
        self._update_noise(state)
        return state

    def sweep(self, last: TuckerSweep) -> TuckerSweep:
        state = last.successor()
        for mode in range(len(self.fibres)):
            self._update_rows(state, mode)
        self._update_core(state)
        self._update_noise(state)
        state.movement, state.provisional = math.sqrt(_mean_square_between(state, last) / state.noise), False
        return state

    def around(self, space: Tucker, x: Tensor) -> TuckerSweep:
        """The covariances and the noise that go with the point `x`, which stays the mean."""
        state = self.start(space, x)
        for mode in range(len(self.fibres)):
            self._update_rows(state, mode, move=False)
        state.noise = max(state.noise * self.count / max(self.count - state.freedom, 1), LEAST_VARIANCE)
        return state

    def _update_rows(self, state: TuckerSweep, mode: int, move: bool = True) -> None:
        """One mode's rows, and with them its priors and the weights of its slices."""
        state.update_variances()
        entries, U, rank = self.unfoldings[mode], state.means[mode], state.core.shape[mode]
        design, across = self.fibres[mode].design(state.core, state.means), self.fibres[mode].products(state.weights)
        prior, totals = RowPrior.fitted(U, state.covariances[mode]), _sums(entries, None, across)
        spread = unfold(state.correction(state.core, mode), mode) @ unfold(state.core, mode).mT
        spread += unfold(state.variances, mode).sum(1).diag()
        precisions = state.weights[mode].unsqueeze(1) / state.tempered_noise
        grams = entries.grams(design, None, across).mul_(precisions)
        blocks = torch.addr(grams, totals * precisions.squeeze(1), pack(spread))
        systems = RowSystems(blocks.addr_(prior.strengths(len(U)).squeeze(1), pack(prior.precision)))
        # The trace of a product of packed blocks, in which each number off the diagonal stands for two.
        fitted = (grams * systems.inverses) @ pack(2 - torch.eye(rank, dtype=U.dtype, device=U.device))
        if move:
            evidence, U = precisions * entries.multiply(entries.values, across.unsqueeze(1) * design), U.clone()
            for parity in (0, 1, 0, 1) if prior.correlation else (0, 1):  # No two neighbours move at once.
                U[parity::2] = systems.solve(evidence + prior.pulls(U))[parity::2]
            squares = _sums(entries, entries.residual(U, design).square_(), across)
            state.weights[mode] = slice_weights(squares, entries.row_sums(None) - fitted)
            if before := float(precisions.squeeze(1) @ squares) * state.tempered_noise:
                state.noise *= float(state.weights[mode] @ squares) / before
            state.correlations[mode] = prior.correlation
        state.means[mode], state.covariances[mode], state.fitted_numbers[mode] = U, systems.inverses, float(fitted.sum())
        state.change_basis(mode, state.weights[mode] * totals)

    def _longest(self) -> tuple[Fibres, Entries]:
        """The mode with the fewest fibres, through which a pass over the entries costs least."""
        return min(zip(self.fibres, self.unfoldings, strict=True), key=lambda pair: pair[1].shape[1])

    def _update_core(self, state: TuckerSweep) -> None:
        (fibres, entries), shape = self._longest(), state.core.shape
        U, across = state.means[fibres.mode], fibres.products(state.weights).unsqueeze(1)
        weighted, ridge = state.weights[fibres.mode].unsqueeze(1) * U, state.tempered_noise / _outer(state.spectra)

        # Long fibres repay a Gram matrix each, after which a step of the solve need not touch the entries.
        long = entries.shape[1] * U.shape[1] <= self.count
        grams = entries.T.grams(U, None, state.weights[fibres.mode]) if long else None

        def multiply(flat: Tensor) -> Tensor:
            core = flat.view(shape)
            design = fibres.design(core, state.means)
            if grams is None:
                image = entries.multiply_transposed(entries.sample(U, design), weighted)
            else:
                image = block_products(grams, design)
            pull = fibres.design_adjoint(across * image, state.means)
            return (pull + state.total_weight * state.correction(core) + ridge * core).flatten()

        evidence = fibres.design_adjoint(across * entries.multiply_transposed(entries.values, weighted), state.means)
        diagonal = (state.total_weight + ridge).flatten()
        tol, steps = _SCATTERED_SOLVE if self.blocks is None else _BLOCKS_SOLVE
        step = conjugate_gradients(
            multiply,
            multiply(state.core.flatten()) - evidence.flatten(),
            lambda flat: flat / diagonal,
            tol=tol,
            max_iter=steps,
        )
        if step is not None:
            state.core = state.core - step.view(shape)

    def _update_noise(self, state: TuckerSweep) -> None:
        """The noise, and the bound that the state then has."""
        fibres, entries = self._longest()
        squares = entries.residual(state.means[fibres.mode], fibres.design(state.core, state.means)).square_()
        expected = float(state.weights[fibres.mode] @ _sums(entries, squares, fibres.products(state.weights)))
        expected += state.total_weight * float(dot(state.core, state.correction(state.core)) + state.variances.sum())
        state.misfit, state.noise = float(squares.sum()) * self.unit**2, max(expected / self.count, LEAST_VARIANCE)
        if self.blocks is not None:
            state.design_effect = self._design_effect(state, self.blocks)
        state.update_variances()
        state.loss = self.count * self.unit**2 * state.noise * math.exp(min(self._penalty(state) / self.count, 600))

    def _penalty(self, state: TuckerSweep) -> float:
        """Twice the negative bound, less the terms in σ² alone."""
        prior = _outer(state.spectra)
        core = float(((state.core**2 + state.variances) / prior - 1 - (state.variances / prior).log()).sum())
        rows = 2 * sum(map(divergence, state.means, state.covariances))
        modes = zip(self.unfoldings, state.weights, strict=True)
        return state.design_effect * (core + rows) - sum(float(e.row_sums(None) @ w.log()) for e, w in modes)

    def _design_effect(self, state: TuckerSweep, blocks: Tensor) -> float:
        """How many entries carry as much evidence as one independent entry.

        It is the variance of the score for rescaling a block, over what independent residuals would give.
        """
        fitted = self._samples.sample([factor.to(state.dtype) for factor in state.factors()])
        scores = to_double(fitted - self._samples.values) / self.unit * (to_double(fitted) / self.unit)
        independent = sum_of_squares(scores)
        return max(sum_of_squares(torch.bincount(blocks, scores)) / independent, 1.0) if independent else 1.0


def _sums(entries: Entries, coefficients: Tensor | None, column_weights: Tensor) -> Tensor:
    return entries.multiply(coefficients, column_weights.unsqueeze(1)).squeeze(1)


def _mean_square_between(first: TuckerSweep, second: TuckerSweep) -> float:
    """The mean squared difference of two states' tensors over all cells, gaps included."""

    def product(a: TuckerSweep, b: TuckerSweep) -> float:
        return float(dot(a.core, multilinear(b.core, [U.mT @ V / len(U) for U, V in zip(a.means, b.means, strict=True)])))

    return max(product(first, first) - 2 * product(first, second) + product(second, second), 0.0)
