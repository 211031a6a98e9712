"""One process at a time owns an instrument. The operating system frees the lock if that process dies."""

import hashlib
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock, Timeout

from blochscope.base import InstrumentError


def claim(identities: Mapping[str, str]) -> ExitStack:
    """Lock each instrument, given as role → what tells it from all others. Closing the result frees them."""
    with ExitStack() as locks:
        for role, identity in identities.items():
            path = (
                Path(tempfile.gettempdir())
                / f"blochscope-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.lock"
            )
            lock = FileLock(path, timeout=0, mode=0o666, thread_local=False)
            try:
                lock.acquire()
            except Timeout:
                raise InstrumentError(
                    f"The rack is in use: another blochscope program holds the {role}. Stop or disconnect that one."
                ) from None
            locks.callback(lock.release)
        return locks.pop_all()
