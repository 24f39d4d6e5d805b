"""Sizes past which a request is refused at once, before anything is allocated."""

import os
from contextlib import suppress
from numbers import Integral
from pathlib import Path

MAX_VALUES_PER_MEMBER = 2**31 - 1  # neighbours are 32-bit indices
# More than anyone means to ask for: ten million days are 27,000 years.
MAX_DRAWS = 10**7
MAX_STEPS = 10**7

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_count(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` if it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} can be at most {most:,}; got {int(value):,}")
    return int(value)


def check_memory(needed: int, purpose: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the machine has."""
    limit = memory_limit()
    if limit is not None and needed > limit:
        raise ValueError(
            f"{purpose} needs about {gigabytes(needed)} of memory and this machine has {gigabytes(limit)}; {remedy}"
        )


def factor_budget(data_bytes: int) -> int:
    """Return the bytes to spend on keeping factors. Of a large model, a gigabyte would keep too few to matter."""
    return 2**30 if data_bytes < 2**27 else 2**26


def memory_limit() -> int | None:
    """Return the bytes of physical memory, or a container's or batch job's share of it; None if unknown."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    with suppress(KeyError, ValueError):  # Slurm counts in megabytes, and 0 is the whole node
        per_node = os.environ.get("SLURM_MEM_PER_NODE")
        megabytes = int(per_node or int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]))
        limits += [megabytes * 2**20] if megabytes > 0 else []
    return min(limits, default=None)


def _limit_files() -> list[Path]:
    """Return where the memory limits of this process's control groups, of version 2 or 1, and of their parents are."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for _, controllers, name in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            if not controllers or "memory" in controllers.split(","):
                groups |= {Path(name.lstrip("/")), *Path(name.lstrip("/")).parents}
    return [
        path
        for group in groups
        for path in (_GROUPS / group / "memory.max", _GROUPS / "memory" / group / "memory.limit_in_bytes")
    ]


def gigabytes(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size < 1e12 else f"{size / 1e12:,.1f} TB"
