"""Refuse at once a job that cannot fit in memory."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from .errors import TooLargeError

SMALL_JOB = 2e7  # bytes; reading the limits would take longer than a smaller job does
RESERVE = 2e8  # bytes of address space for the stacks and buffers of threads, without which BLAS ends the process
OWN_GROUPS = Path("/proc/self/cgroup")
GROUP_FOLDER = Path("/sys/fs/cgroup")


class Room(NamedTuple):
    """How many bytes a limit leaves to this process, and what that limit is called."""

    size: float
    limit: str


def room() -> Room:
    """The least that any limit leaves, once what this process already holds is taken off.

    Other processes are not counted, so that whether a job is refused does not depend on the moment.
    """
    used = psutil.Process().memory_info()
    rooms = [Room(psutil.virtual_memory().total - used.rss, "this machine's memory")]
    for size in _group_limits():
        rooms.append(Room(size - used.rss, "the memory limit of this container or cluster job"))
    if sys.platform == "linux":  # macOS does not enforce these, and Windows has none
        import resource

        for kind, taken, name in ((resource.RLIMIT_AS, used.vms, "-v"), (resource.RLIMIT_DATA, used.data, "-d")):
            size = resource.getrlimit(kind)[0]
            if size != resource.RLIM_INFINITY:
                rooms.append(Room(size - taken - RESERVE, f"the limit set by ulimit {name}"))
    return min(rooms)


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, under either version of cgroups."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    for line in _read(OWN_GROUPS).splitlines():
        _, _, after_number = line.partition(":")
        controllers, _, group = after_number.partition(":")
        groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for group_path in (own, *own.parents):
            text = _read(GROUP_FOLDER / controller / group_path / name).strip()
            if text.isdecimal():
                yield int(text)


def _read(path: Path) -> str:
    """A file's text, which is empty if the file cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _amount(size: float) -> str:
    """A number of bytes in GB or MB, for messages."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size, 0) / 1e6:.0f} MB"


def require_memory(numbers: float, job: str, advice: str) -> None:
    """Refuse a job whose peak would be this many more floats than there is room for."""
    needed = 8 * numbers
    if needed < SMALL_JOB:
        return
    left = room()
    if needed > left.size:
        raise TooLargeError(
            f"{job} needs about {_amount(needed)}, and {left.limit} leaves {_amount(left.size)}. {advice}"
        )


@contextmanager
def explained_shortage(job: str, advice: str) -> Iterator[None]:
    """Give the same advice when memory runs out in a step whose size could not be told beforehand."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        raise TooLargeError(f"{job} needed more than {room().limit} leaves{detail}. {advice}") from None


def room_for_draws(argument: str, draws: int, values: int, copies: float = 3.0) -> AbstractContextManager[None]:
    """Guard a block that takes draws of so many values each. It holds at least so many `copies` of them."""
    job = f"Taking {draws:,} draws of {values:,} values"
    advice = f"Pass a smaller {argument}."
    require_memory(copies * draws * values, job, advice)
    return explained_shortage(job, advice)
