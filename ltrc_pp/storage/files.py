"""Writing a file so that it appears whole or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path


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
        partial.touch(0o600 if target.exists() else 0o666, exist_ok=False)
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
    for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(PermissionError):
            os.chown(new, owner, status.st_gid)
    shutil.copystat(old, new)
    os.utime(new)
