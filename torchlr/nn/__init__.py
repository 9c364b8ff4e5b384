"""Low-rank layers, compression of trained layers, and adapters.

Start with `layers/_layer.py`. `_counterparts.py` ties each layer to the dense one that it stands for.
"""

from .._old_paths import publish
from ._adapting import add_adapters, merge_adapters, without_adapters
from ._attention import ProjectedAttention, Projection
from ._completion import Completion
from ._constrain import Represented, constrain
from ._distributed import replicate_factors
from ._earlier import (
    AddUpdate,
    LayerWeight,
    LendingForward,
    factor_dense_weight,
    keep_off_fast_path,
    rename_dense_weights,
    supply_empty_adapter,
)
from ._experts import Experts
from ._export import export
from ._hosts import empty_host
from ._spectra import factor_pairs, log_spectra, spectra
from ._transformers import start_graph
from .compression import (
    CompressionReport,
    ExtractionReport,
    LayerReport,
    RankScheduler,
    compress,
    decompress,
    extract_adapters,
    factorize,
    refine,
    set_rank,
)
from .layers import (
    LowRankBilinear,
    LowRankConv1d,
    LowRankConv2d,
    LowRankConv3d,
    LowRankEmbedding,
    LowRankLayer,
    LowRankLinear,
    Mahalanobis,
    OrthogonalLinear,
    Pivoted,
    UpdateHook,
    note_geometries,
    singular_values,
)
from .saving import combine_adapters, from_pretrained, load, load_adapters, resize_adapters, save_adapters

__all__ = [
    "Completion",
    "CompressionReport",
    "ExtractionReport",
    "LayerReport",
    "LowRankBilinear",
    "LowRankConv1d",
    "LowRankConv2d",
    "LowRankConv3d",
    "LowRankEmbedding",
    "LowRankLayer",
    "LowRankLinear",
    "Mahalanobis",
    "OrthogonalLinear",
    "RankScheduler",
    "add_adapters",
    "combine_adapters",
    "compress",
    "constrain",
    "decompress",
    "export",
    "extract_adapters",
    "factorize",
    "from_pretrained",
    "load",
    "load_adapters",
    "log_spectra",
    "merge_adapters",
    "refine",
    "replicate_factors",
    "resize_adapters",
    "save_adapters",
    "set_rank",
    "spectra",
    "without_adapters",
]

publish(__name__)
