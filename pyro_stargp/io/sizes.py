"""Sizes past which a request is refused at once, before anything is allocated."""

import os
from contextlib import suppress
from numbers import Integral
from pathlib import Path

MAX_VALUES_PER_MEMBER = 2**31 - 1  # neighbours are 32-bit indices
MAX_DRAWS = 10**7
MAX_STEPS = 10**7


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
    """Return the bytes of physical memory, or the container's share of it; None where the system does not say."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=None)


def gigabytes(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size < 1e12 else f"{size / 1e12:,.1f} TB"
