"""An orthonormal factor U in the metric tr(u P vᵀ), for a positive definite weight P.

Tuned metrics weigh each frame by the Gram matrix of what it multiplies (Mishra 2014, section 4.2).
"""

from torch import Tensor

from ..linalg import add_product, cast, gram, sym


class WeightedFrame:
    """The frame `U` with the weight P = Q diag(p) Qᵀ. Working in Q's basis never divides large by small."""

    def __init__(self, U: Tensor, Q: Tensor, p: Tensor) -> None:
        self.U, self.Q, self.p, self.sums = U, Q, p, p.unsqueeze(-1) + p.unsqueeze(-2)

    def to_basis(self, A: Tensor) -> Tensor:
        return self.Q.mH @ A @ self.Q

    def from_basis(self, A: Tensor) -> Tensor:
        return (self.Q @ A @ self.Q.mH).to(self.U.dtype)

    def tangent(self, Z: Tensor) -> Tensor:
        return Z - self.U @ self.from_basis(2 * sym(self.to_basis(gram(self.U, Z))) * self.p.unsqueeze(-1) / self.sums)

    def gradient(self, egrad: Tensor, may_turn: bool = True) -> Tensor:
        """Unless the frame `may_turn` within its span, this is only the part that leaves it."""
        U, Q, overlap = self.U, self.Q, gram(self.U, egrad) if may_turn else self.U.mH @ egrad
        # Were P⁻¹ formed, the rounding of its largest entries would swamp the directions of large weight.
        outside = add_product(egrad, U, cast(overlap, U.dtype), -1)
        outside = outside @ cast(Q / self.p.unsqueeze(-2), U.dtype) @ cast(Q.mH, U.dtype)
        along = U.mH @ outside  # P⁻¹ has magnified the rounding left along U, so that is removed once more.
        if may_turn:
            along = along - self.from_basis(self.to_basis(overlap - overlap.mH) / self.sums)
        return add_product(outside, U, along, -1)

    def multiplier(self, egrad: Tensor) -> Tensor:
        """The Lagrange multiplier of UᵀU = I: the symmetric B with gradient · P = egrad − U B."""
        return self.from_basis(2 * sym(self.to_basis(gram(self.U, egrad)) * self.p.unsqueeze(-1)) / self.sums)
