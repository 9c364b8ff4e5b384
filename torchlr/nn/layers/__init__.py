"""Layers whose parameter is one point of a manifold. Start with `_layer.py`."""

from ._conv import LowRankConv1d, LowRankConv2d, LowRankConv3d
from ._embedding import LowRankEmbedding
from ._geometries import GEOMETRIES, fixed_rank, geometry_name, point_from_svd, singular_values
from ._layer import LowRankLayer, PointLayer, is_changed, replace_point
from ._linear import LowRankBilinear, LowRankLinear, OrthogonalLinear
from ._mahalanobis import Mahalanobis
from ._pivoted import Pivoted, check_pivots, in_order, places_of
from ._saving import EXPORTED, MARK, NOTES, NOTES_VERSION, keep_notes, note_geometries, notes_on, rebuilt
from ._update import UpdateHook, adapter_of, hook_of, is_adapter
from ._weight import Formed, MatrixLayer, Weight, weight_of
