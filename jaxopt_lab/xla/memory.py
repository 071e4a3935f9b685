"""Refuse, at trace time, work that would get the process killed for lack of memory."""

import functools
import os
from pathlib import Path

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def fits(needed: float) -> bool:
    """Whether `needed` bytes leave half of the memory for everything else."""
    return needed <= present() / 2


def require_memory(needed: float, what: str, mend: str) -> None:
    if not fits(needed):
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, more than half of the "
            f"{present() / 2**30:,.1f} GiB that this process may use. {mend}"
        )


@functools.cache
def present() -> int:
    """The machine's memory in bytes, or the limit of the container or batch job if that is less."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        physical = 16 * 2**30
    return min([physical, *cgroup_limits(_CGROUPS, _read(_MEMBERSHIP))])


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
