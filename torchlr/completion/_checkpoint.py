"""Checkpoints: a file that is written now and then, and from which only the same fit resumes."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..io import Stored, blaming, read_stored, write_stored
from ..optim import Result, Run, Stage
from . import _distributed

_Progress = TypeVar("_Progress")
Named = dict[str, Any]


class Checkpoint:
    """The file holds a fit of this `kind`, whose data and options are told by the `identity` in its description.

    If the fit is `shared` by several processes, only the first needs to see the file.
    """

    def __init__(self, path: str | os.PathLike[str], kind: str, identity: Named, shared: bool) -> None:
        self._path, self._kind, self._identity, self._shared = Path(path), kind, identity, shared
        self._writes = not shared or _distributed.is_first()

    def resume(
        self, restore: Callable[[Named, Named], _Progress], recognizes: Callable[[Named], bool] = lambda about: False
    ) -> _Progress | None:
        """What `restore` makes of the arrays and the description, if the file exists. The caller `recognizes` the
        descriptions of older formats, which had another identity."""
        stored = _distributed.gather(_distributed.together(self._read))[0] if self._shared else self._read()
        if stored is None:
            return None
        about = stored.description
        if stored.kind != self._kind or not (self._identity.items() <= about.items() or recognizes(about)):
            raise ValueError(
                f"{self._path} is not a checkpoint of this data with these options; remove it or name another"
            )
        with blaming(self._path):
            return restore(stored.arrays, about)

    def _read(self) -> Stored | None:
        if self._writes and not self._path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self._path.parent} does not exist")
        return read_stored(self._path) if self._writes and self._path.exists() else None

    def keep(self, run: Run, describe: Callable[[Stage[Any]], tuple[Named, Named]], seconds: float) -> None:
        """Have the `run` write the arrays and the description of its stage, every so many `seconds`."""
        if self._writes:
            run.keep_checkpoints(lambda stage: self._write(*describe(stage)), seconds)

    def _write(self, arrays: Named, about: Named) -> None:
        try:
            write_stored(self._path, Stored(self._kind, arrays, self._identity | about))
        except OSError as error:  # A checkpoint is there to protect the fit, and must not end it.
            warnings.warn(f"a checkpoint was not written, and any earlier one stays: {error}", stacklevel=2)

    def finish(self, result: Result) -> None:
        if self._writes and result.converged:
            self._path.unlink(missing_ok=True)


class CheckpointFile:
    """If the fit is `shared` by several processes, only the first needs to see the file."""

    def __init__(self, path: str | os.PathLike[str], shared: bool) -> None:
        self.path, self._shared, self._writes = Path(path), shared, not shared or _distributed.is_first()

    def read(self) -> Stored | None:
        return _distributed.gather(_distributed.together(self._read))[0] if self._shared else self._read()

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
