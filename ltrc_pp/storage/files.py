"""Writing a file so that it appears whole or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

# The permissions of a file that only its owner may read and write.
_OWNER_ONLY = 0o600
# Those of any new file, from which the user's umask takes some away.
_DEFAULT_MODE = 0o666
# What `os.chown` takes for "leave the owner as it is".
_SAME_OWNER = -1


def writable(path: str | os.PathLike[str]) -> Path:
    """The file that a path leads to, through any link, if it may be written."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder '{target.parent}' to save '{target.name}' in.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"'{path}' is not a file that may be written over. Save under another name.")
    return target


def write_whole(target: Path, content: bytes | memoryview) -> None:
    """Replace a file only once the new one is on the disk."""
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        # Nobody may read the new file, even for a moment, who could not read the old one.
        mode = _OWNER_ONLY if target.exists() else _DEFAULT_MODE
        partial.touch(mode, exist_ok=False)
        with partial.open("r+b") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _inherit(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _inherit(old: Path, new: Path) -> None:
    """Give a file the permissions of the one that it replaces, and its owner and group where that is allowed."""
    status = old.stat()
    if hasattr(os, "chown"):
        with suppress(PermissionError):
            os.chown(new, status.st_uid, status.st_gid)
        with suppress(PermissionError):  # the group alone may be allowed where the owner is not
            os.chown(new, _SAME_OWNER, status.st_gid)
    shutil.copystat(old, new)
    os.utime(new)  # `copystat` has copied the old file's times too
