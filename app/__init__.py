"""The command line and the window: two thin clients of the API that scripts use."""

from blochscope.app._cli import main

__all__ = ["main"]
