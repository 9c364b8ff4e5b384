"""Files in and out: data from any source, and the container of saved models with its formats.

Start with `_sources.py` for data, and `_formats.py` for models. The readers need pandas, and stand apart in `files/`.
"""

from ._container import blaming, read_stored, write_stored
from ._formats import FORMAT_VERSION, Stored, migrated
from ._sources import as_choices, as_observations, read_observations

__all__ = ["read_observations"]
