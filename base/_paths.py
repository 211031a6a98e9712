"""Paths as people type them."""

import os
from pathlib import Path


def as_path(path: str | os.PathLike[str]) -> Path:
    """With a leading `~` as the home folder, which only a shell would otherwise see to."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  Path.expanduser raises at a name such as "~old".
