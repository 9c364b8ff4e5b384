"""Lowering and raising the rank of layers, before or during training. Start with `_compress.py`."""

from ._budget import RankScheduler
from ._compress import compress
from ._decompress import decompress
from ._extract import extract_adapters
from ._factorize import factorize
from ._rank import set_rank
from ._refine import refine
from ._report import CompressionReport, ExtractionReport, LayerReport
from ._truncation import rank_for_energy, tails_of
