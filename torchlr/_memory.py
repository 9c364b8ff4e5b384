"""Staying within memory: work in chunks, and refuse what cannot fit before the operating system ends the process."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# A CPU does best on what fits its cache, and a GPU on few, large calls.
_CHUNK_NUMBERS, _GPU_CHUNK_NUMBERS = 1 << 22, 1 << 26


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _limits() -> Iterator[tuple[float, str]]:
    """Each limit on memory in bytes, with words for whose it is."""
    yield math.inf, ""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine has"
    # A container or a batch job is bound by its own control group and by each one above that.
    for group in map(Path, ["", *re.findall(r"(?m)^\d+:(?:memory)?:/(.*)", _text(_PROCESS / "cgroup"))]):
        for folder in (group, *group.parents):
            for path in (_CGROUPS / folder / "memory.max", _CGROUPS / "memory" / folder / "memory.limit_in_bytes"):
                if (limit := _text(path).strip()).isdecimal():
                    yield int(limit), "this container has"
    if sys.platform != "win32":
        import resource

        # What the process has mapped already, torch's libraries above all, counts against these.
        used = dict(re.findall(r"(Vm\w+):\s*(\d+) kB", _text(_PROCESS / "status")))
        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(allowed - 1024 * int(used.get(name, 0)), 0), "this process's limit (ulimit) leaves"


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
