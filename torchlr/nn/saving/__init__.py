"""Checkpoints, Transformers' folders and PEFT's adapter files. Start with `_restore.py`."""

from ._loading import from_pretrained, load
from ._peft import load_adapters, save_adapters
from ._resizing import combine_adapters, resize_adapters
