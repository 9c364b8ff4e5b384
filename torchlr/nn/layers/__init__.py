"""Layers whose weight is one point of a manifold. Start with `_layer.py`."""

from ._conv import LowRankConv2d
from ._embedding import LowRankEmbedding
from ._layer import GEOMETRIES, LowRankLayer, fixed_rank, replace_point
from ._linear import LowRankBilinear, LowRankLinear, keep_off_fast_path
from ._mahalanobis import Mahalanobis
from ._orthogonal import OrthogonalLinear
from ._svd import point_from_svd
