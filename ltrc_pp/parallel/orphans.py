"""Making a worker process end with its parent, however that ends. A killed parent cannot tell its workers to stop."""

import os
import threading
import time
from functools import cache

import psutil

_POLL_INTERVAL = 0.5  # seconds between looks at the parent


@cache
def end_with(parent: int) -> None:
    """Start watching a process, once, if it is this one's parent."""
    if os.getppid() == parent:
        threading.Thread(target=_watch, args=(psutil.Process(parent),), daemon=True).start()


def _watch(parent: psutil.Process) -> None:
    # Unix gives an orphan a new parent at once. Windows never does.
    while os.getppid() == parent.pid and parent.is_running():
        time.sleep(_POLL_INTERVAL)
    os._exit(1)
