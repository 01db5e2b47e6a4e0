"""Models and graphs in files."""

from stochepi.formats.loading import load

__all__ = ["load"]
