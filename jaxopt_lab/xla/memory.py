"""Refuse, at trace time, work that would get the process killed for lack of memory."""

import functools
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from jaxopt_lab.xla import platforms

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A solve holds about this many arrays of its largest size at once.
_LIVE_ARRAYS = 16


def fits(needed: float, on_host: bool = False) -> bool:
    """Whether `needed` bytes leave half of the memory for everything else."""
    return needed <= present(on_host) / 2


def require_memory(needed: float, what: str, remedy: str, on_host: bool = False) -> None:
    if not fits(needed, on_host):
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, more than half of the "
            f"{present(on_host) / 2**30:,.1f} GiB that this process may use. {remedy}"
        )


def lanes_that_fit(sizes: Sequence[int]) -> int:
    """How many lanes can be vectorised, if each has arrays of these sizes in bytes."""
    return max(1, present() // 2 // (_LIVE_ARRAYS * max([1, *sizes])))


def present(on_host: bool = False) -> int:
    """The bytes that the default device has for JAX, or that the host has for this process."""
    statistics = None if on_host else platforms.device_of().memory_stats()
    return (statistics or {}).get("bytes_limit") or min([_of_machine(), *_ulimits()])


@functools.cache
def _of_machine() -> int:
    """The machine's memory, or the limit of the container or batch job if that is less."""
    if sys.platform == "win32":  # It has no sysconf.
        return 16 * 2**30
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *cgroup_limits(_CGROUPS, _read(_MEMBERSHIP))])


def _ulimits() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [limit for limit in limits if limit != resource.RLIM_INFINITY]


def cgroup_limits(root: Path, membership: str) -> list[int]:
    """The limits of the groups that `membership` names and of their parents, in both versions."""
    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.splitlines()]
    folders = {Path(), *groups, *(parent for group in groups for parent in group.parents)}
    files = [root / folder / "memory.max" for folder in folders]
    files += [root / "memory" / folder / "memory.limit_in_bytes" for folder in folders]
    return [int(text) for text in map(_read, files) if text.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
