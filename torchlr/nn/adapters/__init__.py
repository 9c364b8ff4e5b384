"""Low-rank updates of frozen layers, and their files. Start with `_adapters.py`."""

from ._adapters import AddUpdate, adapter_of, add_adapters, hook_of, merge_adapters
from ._peft import load_adapters, save_adapters
