"""Files that are whole or absent after a crash, and the version stamp that each format carries."""

import contextlib
import json
import math
import os
import sys
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from blochscope.base._errors import InputError

_MAX_DOCUMENT_BYTES = 64_000_000


def write_atomically(path: Path, content: bytes) -> None:
    """Write aside, flush to the disk, then rename."""
    with written_aside(path) as aside, aside.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if sys.platform != "win32":
        # The new name survives a power cut only once the folder is flushed too. Some network drives refuse.
        folder = os.open(path.parent, os.O_RDONLY)
        with contextlib.suppress(OSError):
            os.fsync(folder)
        os.close(folder)


@contextlib.contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """Yield a scratch name that becomes `path` if the block ends well."""
    aside = path.with_name(f".{path.name}.partial")
    try:
        yield aside
        for attempts_left in range(20, -1, -1):
            try:
                aside.replace(path)
                break
            except PermissionError:  # Windows refuses while a reader has the old file open.
                if not attempts_left:
                    raise
                time.sleep(0.02)
    finally:
        aside.unlink(missing_ok=True)


def claim_file(path: Path) -> None:
    """Make room for a new file, and refuse to replace one."""
    if path.exists():
        raise InputError(f"{path} exists already and is never overwritten. Choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)


def require_unused_folder(path: Path, cure: str = "Choose another name.") -> None:
    """Refuse a name that holds anything but leftovers of an interrupted write."""
    if path.exists() and (not path.is_dir() or any(entry.suffix != ".partial" for entry in path.iterdir())):
        raise InputError(f"{path} exists already and is never overwritten. {cure}")


def plain(value: Any) -> Any:
    """Strict JSON data: arrays become lists, and NaN becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def encode_document(kind: str, version: int, content: Mapping[str, Any]) -> bytes:
    """JSON that begins with its format's name and version."""
    return json.dumps(
        plain({"format": f"blochscope {kind}", "version": version, **content}), indent=1
    ).encode()


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read what `encode_document` wrote, less the stamp; `version` is the newest that this release knows."""
    try:
        if path.stat().st_size > _MAX_DOCUMENT_BYTES:
            raise InputError(f"{path} is larger than the limit of {_MAX_DOCUMENT_BYTES:,} bytes.")
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        cause = f"it has no {path.name}" if path.parent.exists() else "it does not exist"
        raise InputError(f"{path.parent} is not a {kind}: {cause}.") from None
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or unreadable: {error}") from error
    if not isinstance(document, dict) or document.pop("format", None) != f"blochscope {kind}":
        raise InputError(f"{path} does not describe a blochscope {kind}.")
    found = document.pop("version", None)
    if not isinstance(found, int) or found > version:
        raise InputError(
            f"{path} has format version {found}; this release reads up to {version}. Upgrade blochscope."
        )
    return document


def timestamp() -> str:
    """Now, in UTC and ISO 8601."""
    return datetime.now(UTC).isoformat(timespec="seconds")
