"""Staying within memory: work in chunks, and refuse what cannot fit before the operating system ends the process."""

import os
from collections.abc import Iterator
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_CHUNK_NUMBERS = 1 << 22


def _host_memory() -> float:
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    for path in _CONTAINER_LIMITS:
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(needed_bytes: float, what: str) -> None:
    """Raise `ValueError`, with the estimate, if `what` needs more memory than this machine has."""
    if needed_bytes > 2**28 and needed_bytes > (limit := _host_memory()):
        raise ValueError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory; this machine has {limit / 1e9:,.1f} GB"
        )


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` items, few enough at a time that `width` numbers for each take little memory."""
    step = max(1, _CHUNK_NUMBERS // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
