"""Writing a file so that, whatever happens, it holds either its old contents or all of the new."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a file to write, which takes `path`'s place and permissions if the block ends without an error.

    A device or a pipe is never replaced: the contents are sent through it.
    """
    is_node = os.path.exists(path) and not os.path.isfile(path)
    try:
        with _through(path) if is_node else _in_place_of(Path(os.path.realpath(path))) as partial:
            yield partial
    except OSError as error:
        if error.errno is None:
            raise
        # A full disk names no file, or only the temporary one.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


@contextmanager
def _through(node: str | os.PathLike[str]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield (partial := Path(folder, "partial"))
        with partial.open("rb") as source, open(node, "wb") as sink:
            shutil.copyfileobj(source, sink)


@contextmanager
def _in_place_of(target: Path) -> Iterator[Path]:
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.touch()
        # Read first: a writer may make the file anew, with other permissions.
        mode = (target if target.exists() else partial).stat().st_mode
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.chmod(mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
