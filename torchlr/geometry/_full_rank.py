"""Factors Y of full column rank with the metric tr((YᵀY)⁻¹ uᵀv), which Y ↦ Y M leaves unchanged.

Absil, Mahony and Sepulchre 2008, example 3.6.4. It is the "natural" metric of the fixed-rank quotients.
"""

from torch import Tensor

from ..linalg import gram, positive_inverse, sym
from ._base import Geometry
from ._euclidean import Euclidean


class FullRank(Euclidean):
    exp, log = Geometry.exp, Geometry.log  # Straight lines are not geodesics of this metric.

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return u @ positive_inverse(gram(x)).to(x.dtype)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return egrad @ gram(x).to(x.dtype)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        weight = positive_inverse(gram(x))
        grad = self.gradient(x, egrad)

        def change(a: Tensor, b: Tensor) -> Tensor:
            return (weight @ sym(gram(a, b)) @ weight).to(x.dtype)

        return grad @ change(x, u) - u @ change(x, grad) + x @ change(grad, u)
