"""Low-rank layers, compression of trained layers, and adapters.

Start with `layers/_layer.py`. `_counterparts.py` ties each layer to the dense one that it stands for.
"""

from .._old_paths import publish
from ._distributed import replicate_factors
from ._spectra import log_spectra, spectra
from .adapters import AddUpdate, add_adapters, load_adapters, merge_adapters, save_adapters
from .compression import CompressionReport, LayerReport, RankScheduler, compress, decompress, set_rank
from .layers import (
    LowRankBilinear,
    LowRankConv2d,
    LowRankEmbedding,
    LowRankLayer,
    LowRankLinear,
    Mahalanobis,
    OrthogonalLinear,
    keep_off_fast_path,
)

__all__ = [
    "CompressionReport",
    "LayerReport",
    "LowRankBilinear",
    "LowRankConv2d",
    "LowRankEmbedding",
    "LowRankLayer",
    "LowRankLinear",
    "Mahalanobis",
    "OrthogonalLinear",
    "RankScheduler",
    "add_adapters",
    "compress",
    "decompress",
    "load_adapters",
    "log_spectra",
    "merge_adapters",
    "replicate_factors",
    "save_adapters",
    "set_rank",
    "spectra",
]

publish(__name__)
