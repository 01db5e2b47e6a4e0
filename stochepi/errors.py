"""The errors a user can meet, and the wording they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable

# A place in a model's declaration, such as ("events", 0, "when").
Key = tuple[str | int, ...]


class StochepiError(ValueError):
    """Something is wrong with the input. The message names the cause and the remedy."""


class StochepiWarning(UserWarning):
    """The input is valid, but probably not what was meant."""


class DeclarationError(StochepiError):
    """A fault in a model. From its `key`, the line in a file is found."""

    def __init__(self, message: str, key: Key = ()) -> None:
        super().__init__(message)
        self.key = key


def warn(message: str) -> None:
    """A StochepiWarning that points at the caller's own line, however deep in the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "stochepi":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StochepiWarning, level)


def shorten(value: object, width: int = 80) -> str:
    """A value quoted for a message, cut so that a huge input does not make a huge error."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(items: Iterable[object], most: int = 12) -> str:
    texts = [item if isinstance(item, str) else shorten(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def nearest(word: object, choices: Iterable[str], likeness: float = 0.65) -> str | None:
    by_fold = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).casefold()[:200], by_fold, n=1, cutoff=likeness)
    return by_fold[near[0]] if near else None


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence offering the nearest of `choices`, or all of them if none is near."""
    known = list(choices)
    if (near := nearest(word, known)) is not None:
        return f"Did you mean {near!r}?"
    return f"Choose from: {listing(known)}." if known else "There are none."
