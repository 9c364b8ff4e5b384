"""Lowering and raising the rank of layers, before or during training. Start with `_compress.py`."""

from ._compress import check_share, compress, decompress, factorize
from ._extract import extract_adapters
from ._ranks import RankScheduler, set_rank
from ._refine import refine
from ._report import CompressionReport, ExtractionReport, LayerReport
from ._truncation import rank_for_energy, tails_of
