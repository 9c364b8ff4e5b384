"""Low-rank updates of frozen layers, and their files. Start with `_adapters.py`."""

from ._adapters import add_adapters, attach, merge_adapters, without_adapters
from ._peft_load import load_adapters
from ._peft_save import save_adapters
