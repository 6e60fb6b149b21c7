"""How much memory this process may still take."""

from contextlib import suppress
from pathlib import Path

import psutil

SHARE = 0.6  # of that, for any one thing
SMALL = 1e8  # bytes that are granted without a look
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version of cgroups: the folder, the limit, the use, and the file cache within that use.
VERSIONS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def fits(size: float) -> bool:
    """Whether this many bytes may be allocated."""
    return size < SMALL or size < SHARE * min(
        psutil.virtual_memory().available, *_in_cgroups(), _address_space()
    )


def _address_space() -> float:
    if not hasattr(psutil, "RLIMIT_AS"):
        return float("inf")
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return float("inf") if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _in_cgroups() -> list[int]:
    """The free bytes in the process's group, and in each group around it that has a limit."""
    amounts, lines = [], []
    with suppress(OSError):
        lines = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    for _, controller, name in (line for line in lines if line[1] in VERSIONS):
        (root, limit, used, cache), group = VERSIONS[controller], Path(name.lstrip("/"))
        for folder in (CGROUPS / root / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                free = int((folder / limit).read_text()) - int((folder / used).read_text())
                statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                amounts.append(free + int(statistics.get(cache, 0)))
    return amounts
