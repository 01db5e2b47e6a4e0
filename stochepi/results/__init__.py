"""The labelled result of a simulation: its arrays, statistics and tables."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stochepi.results.result import Result, open
else:
    # On first use, because Result imports plotting and storage, which import the rest of this package.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'stochepi.results' has no attribute {name!r}")
        from stochepi.results import result

        return getattr(result, name)


__all__ = ["Result", "open"]
