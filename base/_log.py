"""The program's log. Writing to it never raises, whatever handlers a script has given it."""

import logging
from contextlib import suppress


def shield_log() -> None:
    """A handler that fails, on a closed pipe or a full disk, must not end the run that had something to say."""
    log = logging.getLogger("blochscope")

    def call_handlers(record: logging.LogRecord) -> None:
        with suppress(Exception):
            logging.Logger.callHandlers(log, record)

    log.callHandlers = call_handlers  # type: ignore[method-assign]
