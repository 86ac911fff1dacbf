"""Replace a file whole or not at all, and leave it as private as it was."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """Open a draft to write to, which takes the target's place if the block succeeds."""
    old = target.stat() if target.exists() else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        raise OSError(0, "it is a folder or a device, and not an ordinary file")
    draft = target.with_name(f".spreg-{secrets.token_hex(8)}")
    # A draft that replaces a file is its owner's alone until it is complete.
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(target, old, draft)
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_permissions(target: Path, old: os.stat_result, draft: Path) -> None:
    """Give the draft the target's owner, group, access list and mode, or else less access than the target gave."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # only root gives a file away, and only a member gives it to a group
                os.chown(draft, owner, group)
    if draft.stat().st_gid != old.st_gid or not _copy_access_list(target, draft):
        mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # some network and removable disks have no modes
        draft.chmod(mode)


def _copy_access_list(target: Path, draft: Path) -> bool:
    """Give the draft the target's access list in place of any from its folder, and tell whether that worked."""
    if not hasattr(os, "getxattr"):
        return True
    with suppress(OSError):
        os.removexattr(draft, _ACCESS_LIST)
    try:
        entries = os.getxattr(target, _ACCESS_LIST)
    except OSError:  # it has none
        return True
    try:
        os.setxattr(draft, _ACCESS_LIST, entries)
    except OSError:
        return False
    return True
