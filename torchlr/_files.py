"""Writing a file so that, whatever happens, it holds either its old contents or all of the new."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yields a file to write, which takes `target`'s place and permissions if the block ends without an error."""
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
