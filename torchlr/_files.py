"""Writing a file so that, whatever happens, it holds either its old contents or all of the new."""

import glob
import os
import platform
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    """The new file is made in a hidden folder, whose name tells a later save whether its maker was killed."""
    import psutil

    prefix, host = f".{target.name[:50]}.partial.", f"{zlib.crc32(platform.node().encode()):x}"
    for old in target.parent.glob(f"{glob.escape(prefix)}*-*-*"):
        with suppress(OSError, ValueError):
            maker, process, _ = old.name.removeprefix(prefix).split("-")
            if (maker == host and not psutil.pid_exists(int(process))) or time.time() - old.stat().st_mtime > 86400:
                shutil.rmtree(old)
    with tempfile.TemporaryDirectory(prefix=f"{prefix}{host}-{os.getpid()}-", dir=target.parent) as folder:
        (partial := Path(folder, target.name)).touch()
        # Read first: a writer may make the file anew, with other permissions.
        mode = (target if target.exists() else partial).stat().st_mode
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.chmod(mode)
        partial.replace(target)
