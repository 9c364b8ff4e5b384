"""Layers whose weight is one point of a manifold. Start with `_layer.py`."""

from ._conv import LowRankConv1d, LowRankConv2d, LowRankConv3d
from ._embedding import LowRankEmbedding
from ._layer import GEOMETRIES, LowRankLayer, PointLayer, fixed_rank, geometry_name, replace_point
from ._linear import LowRankBilinear, LowRankLinear, keep_off_fast_path
from ._mahalanobis import Mahalanobis
from ._orthogonal import OrthogonalLinear
from ._svd import point_from_svd
