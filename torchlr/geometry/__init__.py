"""Geometries: small immutable objects that say how to move on a manifold.

Start with the interface in `_base.py`, and then `_sphere.py`, its shortest example.
"""

from .._old_paths import publish
from ._base import Geometry
from ._embedded import Embedded
from ._euclidean import Euclidean
from ._fixed_rank import FixedRank
from ._grassmann import Grassmann
from ._polar import Polar
from ._positive import Positive
from ._product import Product
from ._psd_flat import PSDFlat
from ._psd_polar import PSDPolar
from ._rotations import Rotations
from ._simplex import Simplex
from ._spd import SPD
from ._sphere import Sphere
from ._stiefel import Orthogonal, Stiefel, Unitary
from ._subspace import SubspaceProjection
from ._taylor import check_gradient, check_hessian, check_retraction
from ._three_factor import ThreeFactor
from ._tucker import Tucker
from ._two_factor import TwoFactor
from ._wrappers import Batch, Reshaped, members

__all__ = [
    "SPD",
    "Batch",
    "Embedded",
    "Euclidean",
    "FixedRank",
    "Geometry",
    "Grassmann",
    "Orthogonal",
    "PSDFlat",
    "PSDPolar",
    "Polar",
    "Positive",
    "Rotations",
    "Simplex",
    "Sphere",
    "Stiefel",
    "SubspaceProjection",
    "ThreeFactor",
    "Tucker",
    "TwoFactor",
    "Unitary",
    "check_gradient",
    "check_hessian",
    "check_retraction",
]

publish(__name__, plain_data=True)
