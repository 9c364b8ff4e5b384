"""Staying within memory: work in chunks, and refuse what cannot fit before the operating system ends the process."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# A CPU does best on what fits its cache, and a GPU on few, large calls.
_CHUNK_NUMBERS, _GPU_CHUNK_NUMBERS = 1 << 22, 1 << 26


def _limits() -> Iterator[tuple[float, str]]:
    """Each limit on memory in bytes, with words for whose it is."""
    import psutil

    yield psutil.virtual_memory().available, "this machine has"
    if sys.platform == "linux":
        # A container or a batch job is bound by its own control group and by each one above that.
        own = _PROCESS / "cgroup"
        for group in map(
            Path, ["", *re.findall(r"(?m)^\d+:(?:memory)?:/(.*)", own.read_text() if own.exists() else "")]
        ):
            for folder in (group, *group.parents):
                for path in (_CGROUPS / folder / "memory.max", _CGROUPS / "memory" / folder / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        yield int(path.read_text()), "this container has"
        # What the process has mapped already, torch's libraries above all, counts against its own limits.
        used = (process := psutil.Process()).memory_info()
        for kind, mapped in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (allowed := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(allowed - mapped, 0), "this process's limit (ulimit) leaves"


def require_memory(needed_bytes: float, what: str) -> None:
    """Raise `ValueError`, with the estimate, if `what` needs more memory than this process may have."""
    if needed_bytes > 2**28:
        limit, whose = min(_limits())
        if needed_bytes > limit:
            raise ValueError(
                f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory; {whose} {limit / 1e9:,.1f} GB"
            )


def chunks(count: int, width: int, like: Tensor | None = None) -> Iterator[slice]:
    """Slices of `count` items, few enough at a time that `width` numbers for each take little of the memory that
    `like` is in."""
    step = max(1, (_CHUNK_NUMBERS if like is None or like.is_cpu else _GPU_CHUNK_NUMBERS) // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
