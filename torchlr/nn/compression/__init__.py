"""Lowering and raising the rank of layers, before or during training. Start with `_compress.py`."""

from ._budget import RankScheduler
from ._compress import CompressionReport, LayerReport, compress, decompress
from ._rank import set_rank
