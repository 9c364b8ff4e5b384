"""The file behind a checkpoint: written now and then, and resumed from only by the same fit."""

import os
import warnings
from pathlib import Path

from ..io import Stored, read_stored, write_stored
from . import _distributed


class CheckpointFile:
    """If the fit is `shared` by several processes, only the first needs to see the file."""

    def __init__(self, path: str | os.PathLike[str], shared: bool) -> None:
        self.path, self._shared, self._writes = Path(path), shared, not shared or _distributed.is_first()

    def read(self) -> Stored | None:
        return _distributed.gather(self._read)[0] if self._shared else self._read()

    def _read(self) -> Stored | None:
        if self._writes and not self.path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self.path.parent} does not exist")
        return read_stored(self.path) if self._writes and self.path.exists() else None

    def mismatch(self) -> ValueError:
        return ValueError(f"{self.path} is not a checkpoint of this data with these options; remove it or name another")

    def write(self, stored: Stored) -> None:
        """A checkpoint is there to protect the fit, so one that cannot be written must not end it."""
        try:
            if self._writes:
                write_stored(self.path, stored)
        except OSError as error:
            warnings.warn(f"a checkpoint was not written, and any earlier one stays: {error}", stacklevel=2)

    def discard(self) -> None:
        if self._writes:
            self.path.unlink(missing_ok=True)
