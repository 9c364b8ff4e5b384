"""Variational Bayes for a Tucker tensor: a sweep updates each factor's rows in turn, then the core, then the noise.

    y = ⟨G, u₁ ⊗ ⋯ ⊗ u_d⟩ + e       e has the variance σ² / (w₁ ⋯ w_d), with a weight w for each slice
    rows u follow a `RowPrior`        G has zero mean and the covariance Λ₁ ⊗ ⋯ ⊗ Λ_d

A row's system is exact in the other modes' means. Their covariances enter as averages over each mode, since the
exact sum would need a core with squared ranks.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._memory import require_memory
from ...geometry import Tucker
from ...linalg import add_at, conjugate_gradients, dot, identity_like, numbers, pack, to_double, unfold
from ...sparse import Entries, Fibres, RowSystems, TensorSamples, block_products, distinct, sum_of_squares
from ._priors import LEAST_VARIANCE, RowPrior, slice_weights
from ._state import TuckerSweep

# The tolerance and the most steps of the core's solve. Missing blocks leave directions that only the prior decides,
# and conjugate gradients reach those last.
_SCATTERED_SOLVE, _BLOCKS_SOLVE = (0.1, 20), (1e-3, 300)
# The prior alone predicts a missing block, and its most likely Λ is overfitted to the blocks that are there. The
# square root of Λ is the prior that a trace norm implies.
_BLOCKS_POWER = 0.5
_NOISE_FOR_SINGLE = 1e-5  # A variance, relative to the mean square of the values.


class TuckerSweeps:
    """Sweeps over `samples`, whose slices are among those `seen`.

    If gaps come in whole blocks, such as fibres, `block_modes` are the modes whose indices name a block.
    """

    def __init__(self, samples: TensorSamples, seen: list[Tensor], block_modes: Sequence[int] = ()) -> None:
        self.samples, self.seen, self.block_modes = samples, seen, list(block_modes)
        self.unit = math.sqrt(sum_of_squares(samples.values) / len(samples)) or 1.0
        values, sizes = to_double(samples.values) / self.unit, [int(rows.sum()) for rows in seen]
        indices = torch.stack([(rows.cumsum(0) - 1)[index] for rows, index in zip(seen, samples.indices, strict=True)])
        self.fibres = [Fibres(indices, sizes, mode, values) for mode in range(len(sizes))]
        self.unfoldings = [
            Entries.from_triples(index, fibres.numbers, values, (size, fibres.indices.shape[1]))
            for index, fibres, size in zip(indices, self.fibres, sizes, strict=True)
        ]
        # A pass over the entries costs least through the mode with the fewest fibres.
        self._longest = min(zip(self.fibres, self.unfoldings, strict=True), key=lambda pair: pair[1].shape[1])
        if block_modes:
            self._blocks = distinct(indices, sizes, block_modes)[1]

    def start(self, space: Tucker, factors: Sequence[Tensor]) -> TuckerSweep:
        modes = zip(self.unfoldings, ranks := tuple(factors[0].shape), strict=True)
        needed = max(24 * rank * (rank * entries.shape[0] + entries.shape[1]) for entries, rank in modes)
        require_memory(needed, f"the posterior at ranks {ranks}")
        return self.resumed(TuckerSweep(space, factors, self.seen, self.unit))

    def resumed(self, earlier: TuckerSweep) -> TuckerSweep:
        """A start from a state that has not been fitted to these entries, and so is provisional."""
        state = earlier.successor()
        state.core, state.unit = state.core * (state.unit / self.unit), self.unit
        state.provisional, state.change = True, math.inf
        for mode, (fibres, entries) in enumerate(zip(self.fibres, self.unfoldings, strict=True)):
            self._change_basis(state, mode, _row_sums(entries, None, fibres.products(state.weights)))
        self._update_noise(state)
        return state

    def sweep(self, last: TuckerSweep) -> TuckerSweep:
        state = last.successor()
        for mode in range(len(self.fibres)):
            self._update_rows(state, mode)
        self._update_core(state)
        self._update_noise(state)
        state.provisional, state.change = False, abs(state.loss / last.loss - 1)
        return state

    def around(self, space: Tucker, factors: Sequence[Tensor]) -> TuckerSweep:
        """The covariances and the noise that go with these `factors`, which stay the mean."""
        state, count = self.start(space, factors), len(self.samples)
        for mode in range(len(self.fibres)):
            self._update_rows(state, mode, move=False)
        state.freedom = float(state.effective_parameters())
        state.noise *= count / max(count - state.freedom, 1)
        return state

    def _change_basis(self, state: TuckerSweep, mode: int, totals: Tensor) -> None:
        state.change_basis(mode, state.weights[mode] * totals, _BLOCKS_POWER if mode in self.block_modes else 1.0)

    def _update_rows(self, state: TuckerSweep, mode: int, move: bool = True) -> None:
        """One mode's rows, and with them its priors and the weights of its slices."""
        state.update_variances()
        fibres, entries, U = self.fibres[mode], self.unfoldings[mode], state.means[mode].clone()
        design, across = fibres.design(state.core, state.means), fibres.products(state.weights)
        prior, totals = RowPrior.fitted(U, state.covariances[mode]), _row_sums(entries, None, across)
        precisions = state.weights[mode].unsqueeze(1) / state.tempered_noise
        is_noisy = state.misfit > _NOISE_FOR_SINGLE * len(self.samples) * self.unit**2
        grams = _row_grams(entries, design, across, is_noisy).mul_(precisions)
        spread = unfold(state.correction(state.core, mode), mode) @ unfold(state.core, mode).mT
        spread += unfold(state.variances, mode).sum(1).diag()
        blocks = torch.addr(grams, totals * precisions.squeeze(1), pack(spread))
        systems = RowSystems(blocks.addr_(prior.strengths(len(U)).squeeze(1), pack(prior.precision)))
        # The trace of a product of packed blocks, in which each number off the diagonal stands for two.
        fitted = grams.mul_(systems.inverses) @ pack(2 - identity_like(U))
        if move:
            evidence = precisions * entries.multiply(entries.values, across.unsqueeze(1) * design)
            for parity in (0, 1, 0, 1):  # Neighbouring rows take turns.
                U[parity::2] = systems.solve(evidence + prior.pulls(U))[parity::2]
            errors = entries.residual(U, design).square_()
            squares, fourths = _row_sums(entries, errors, across), _row_sums(entries, errors**2, across**2)
            # What agrees within a block is misfit, not noise, and would only grow if its slice counted less for it.
            weights = slice_weights(squares, fourths, entries.row_sums(None) - fitted) ** (1 / state.design_effect)
            before = state.weights[mode] @ squares
            state.noise = state.noise * (weights @ squares / before).where(before > 0, 1.0)
            state.weights[mode], state.correlations[mode] = weights, prior.correlation
        state.means[mode], state.covariances[mode] = U, systems.inverses
        state.fitted_numbers[mode] = fitted.sum()
        self._change_basis(state, mode, totals)

    def _update_core(self, state: TuckerSweep) -> None:
        (fibres, entries), shape = self._longest, state.core.shape
        U, weights = state.means[fibres.mode], state.weights[fibres.mode]
        across, ridge = fibres.products(state.weights).unsqueeze(1), state.tempered_noise / state.core_prior
        times_grams = _fibre_grams(entries, U, weights)

        def multiply(flat: Tensor) -> Tensor:
            core = flat.view(shape)
            pull = fibres.design_adjoint(across * times_grams(fibres.design(core, state.means)), state.means)
            return (pull + state.total_weight * state.correction(core) + ridge * core).flatten()

        evidence = across * entries.multiply_transposed(entries.values, weights.unsqueeze(1) * U)
        residual = fibres.design_adjoint(evidence, state.means).flatten() - multiply(state.core.flatten())
        diagonal = (state.total_weight + ridge).flatten()
        tol, steps = _BLOCKS_SOLVE if self.block_modes else _SCATTERED_SOLVE
        step = conjugate_gradients(multiply, residual, lambda flat: flat / diagonal, tol=tol, max_iter=steps)
        if step is not None:
            state.core = state.core + step.view(shape)

    def _update_noise(self, state: TuckerSweep) -> None:
        """With it go the misfits and the bound, for which the host waits once."""
        (fibres, entries), count = self._longest, len(self.samples)
        squares = entries.residual(state.means[fibres.mode], fibres.design(state.core, state.means)).square_()
        weighted = state.weights[fibres.mode] @ _row_sums(entries, squares, fibres.products(state.weights))
        spread = dot(state.core, state.correction(state.core)) + state.variances.sum()
        state.noise = ((weighted + state.total_weight * spread) / count).clamp_min(LEAST_VARIANCE)
        if self.block_modes:
            state.design_effect = self._design_effect(state)
        state.update_variances()
        modes = zip(self.unfoldings, state.weights, strict=True)
        penalty = 2 * state.design_effect * state.divergence() - sum(e.row_sums(None) @ w.log() for e, w in modes)
        loss = count * self.unit**2 * state.noise * (penalty / count).clamp_max(100).exp()
        found = numbers(loss, squares.sum() * self.unit**2, weighted, state.effective_parameters())
        state.loss, state.misfit, state.weighted_misfit, state.freedom = found

    def _design_effect(self, state: TuckerSweep) -> Tensor:
        """How many entries carry the evidence of one, given that residuals agree within a block.

        It is the variance of the score for rescaling a block, over what independent residuals would give.
        """
        fitted = to_double(self.samples.sample(state.factors())) / self.unit
        scores = (fitted - self.samples.values / self.unit) * fitted
        totals = add_at(torch.zeros_like(scores), self._blocks, scores)
        return (dot(totals, totals) / dot(scores, scores)).nan_to_num(1.0).clamp_min(1)


def _row_sums(entries: Entries, coefficients: Tensor | None, column_weights: Tensor) -> Tensor:
    return entries.multiply(coefficients, column_weights.unsqueeze(1)).squeeze(1)


def _row_grams(entries: Entries, design: Tensor, weights: Tensor, is_noisy: bool) -> Tensor:
    """Each row's packed Σ w h hᵀ. They are most of a sweep's cost, so float32 serves if the data `is_noisy`."""
    if not is_noisy:
        return entries.grams(design, None, weights)
    grams = entries.to(torch.float32).grams(design.float(), None, weights.float()).to(design.dtype)
    # A slightly larger diagonal keeps them positive despite that rounding.
    return grams.mul_(1 + 1e-5 * pack(identity_like(design)))


def _fibre_grams(entries: Entries, U: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """Multiplies each fibre's vector by Σ w u uᵀ over its entries. Only long fibres repay storing those."""
    if entries.shape[1] * U.shape[1] <= entries.count:
        grams = entries.T.grams(U, None, weights)
        return lambda design: block_products(grams, design)
    weighted = weights.unsqueeze(1) * U
    return lambda design: entries.multiply_transposed(entries.sample(U, design), weighted)
