"""Checkpoints, Transformers' folders and PEFT's adapter files. Start with `_restore.py`."""

from ._folders import from_pretrained, load
from ._peft_load import load_adapters
from ._peft_save import save_adapters
from ._resizing import combine_adapters, resize_adapters
