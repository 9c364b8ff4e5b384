"""Refusing work that cannot fit, before the operating system ends the process for it."""

import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
