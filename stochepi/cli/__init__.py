"""The command line: parse, call the library, print."""

from stochepi.cli.application import main

__all__ = ["main"]
