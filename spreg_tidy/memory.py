"""Refuse at once a job that cannot fit in memory."""

import os
from pathlib import Path

from .errors import InputError


def machine_bytes() -> float:
    """Physical memory, or the container's limit if that is lower; infinite where neither is known."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(numbers: float, job: str, advice: str) -> None:
    """Refuse a job that would hold more than this many floats' worth of the machine's memory."""
    if 8 * numbers > machine_bytes():
        raise InputError(
            f"{job} needs about {8 * numbers / 1e9:,.1f} GB, and this machine has {machine_bytes() / 1e9:,.1f} GB. "
            f"{advice}"
        )
