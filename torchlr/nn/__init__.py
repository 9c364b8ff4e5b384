"""Low-rank layers, compression of trained layers, and adapters."""

from ._adapters import add_adapters, merge_adapters
from ._budget import RankScheduler
from ._compress import CompressionReport, LayerReport, compress, decompress
from ._conv import LowRankConv2d
from ._distributed import replicate_factors
from ._embedding import LowRankEmbedding
from ._layer import LowRankLayer
from ._linear import LowRankBilinear, LowRankLinear
from ._mahalanobis import Mahalanobis
from ._orthogonal import OrthogonalLinear
from ._peft import load_adapters, save_adapters
from ._rank import set_rank
from ._spectra import log_spectra, spectra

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
