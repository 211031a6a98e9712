"""What must be done before Windows ends the process: on closing its console, at log-off and at shutdown.

Python runs no `finally`, `atexit` or signal handler then. Windows waits about 5 s for a console handler of its own
kind, on a thread that it starts, and ends the process as soon as that returns.
"""

import ctypes
import functools
import logging
import sys
import threading
import time
from collections.abc import Callable

CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT, CTRL_SHUTDOWN_EVENT = 2, 5, 6
_PATIENCE_SECONDS = 4.5
_actions: dict[object, Callable[[], None]] = {}
_log = logging.getLogger("blochscope")


def at_console_close(action: Callable[[], None]) -> Callable[[], None]:
    """Have `action` called, on another thread, before Windows ends this process. Returns what undoes this."""
    key = object()
    _actions[key] = action
    _listen()

    def forget() -> None:
        _actions.pop(key, None)

    return forget


def on_console_event(event: int) -> bool:
    """The handler. It returns False, so that Python still gets Ctrl-C, and other handlers their turn."""
    if event in (CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT, CTRL_SHUTDOWN_EVENT):
        # A thread for each, since one rack that hangs or fails must not leave another on.
        threads = [threading.Thread(target=action, daemon=True) for action in list(_actions.values())]
        deadline = time.monotonic() + _PATIENCE_SECONDS
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))
    return False


@functools.cache
def _listen() -> object:
    """Set the handler, once. The cache keeps it alive for as long as Windows may call it."""
    if sys.platform == "win32":
        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_console_event)
        if not ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(handler, True):
            _log.warning(
                "Windows refused a console handler, so closing the console will leave the outputs on."
            )
        return handler
    return None
