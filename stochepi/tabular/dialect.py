"""The options that settle what a file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from stochepi.errors import StochepiError, shorten

DIALECT_KEYS = ("encoding", "separator", "decimal", "dayfirst")


@dataclass(frozen=True)
class Dialect:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise StochepiError(f'decimal must be "." or ",", not {shorten(self.decimal)}.')
        if self.separator not in (None, ",", ";", "\t", "|", " ", ":"):
            raise StochepiError(
                f"separator must be one of , ; | : a tab or a space, not {shorten(self.separator)}."
            )
        if not isinstance(self.dayfirst, bool | None):
            raise StochepiError(f"dayfirst must be true or false, not {shorten(self.dayfirst)}.")
        if not isinstance(self.encoding, str | None):
            raise StochepiError(f'encoding must be a name such as "cp1252", not {shorten(self.encoding)}.')

    @classmethod
    def from_keys(cls, entry: Mapping[str, Any]) -> Self:
        return cls(*map(entry.get, DIALECT_KEYS))


def option(name: str, value: object) -> str:
    """An option for a message, as it is spelt both in Python and on the command line."""
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name})"
    in_python = f'"{value}"' if isinstance(value, str) else value
    return f"{name}={in_python} (--{name} {value})"
