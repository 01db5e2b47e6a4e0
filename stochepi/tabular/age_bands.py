"""Labels that are ages, and matching one list of labels to another whose bands may be wider."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from numbers import Integral

import numpy as np

from stochepi.arrays import IntArray
from stochepi.errors import StochepiError, listing, shorten

# The first and the last age in a band, in whole years.
Span = tuple[int, float]

_WORDS = re.compile(r"^age[ds]?[ _]?|[ _]?y\w*(?: old)?(?= and| or| ?\+|$)")
_AGE = r"(\d{1,3})"
_FORMS: dict[str, Callable[..., Span]] = {
    _AGE: lambda age: (age, age),
    rf"{_AGE} ?(?:-|–|_|to) ?{_AGE}": lambda first, last: (first, last),
    rf"\[{_AGE}[,;] ?{_AGE}[\[)]": lambda first, end: (first, end - 1),
    rf"(?:<|under) ?{_AGE}": lambda end: (0, end - 1),
    rf"{_AGE}[ _]?(?:\+|plus|(?:and|or) (?:over|older))": lambda first: (first, math.inf),
    rf"(?:≥|>=) ?{_AGE}": lambda first: (first, math.inf),
    rf"\[{_AGE}[,;] ?\+?(?:inf|∞)[\[\])]": lambda first: (first, math.inf),
    rf"> ?{_AGE}": lambda before: (before + 1, math.inf),
}


def span(label: str) -> Span | None:
    """Of a label such as "7", "0-4", "[0,5)", "<3 years" or "75+"."""
    text = _WORDS.sub("", label.casefold())
    for form, read in _FORMS.items():
        if match := re.fullmatch(form, text):
            first, last = read(*map(int, match.groups()))
            return (first, last) if first <= last else None
    return None


def spans(labels: Iterable[str] | None) -> list[Span] | None:
    """None unless all the labels are ages."""
    given = list(map(span, labels or ()))
    found = [ages for ages in given if ages is not None]
    if not found or len(found) < len(given):
        return None
    # In "0-5", "5-10", each band ends where the next begins.
    if len(found) > 1 and all(a[0] < a[1] == b[0] for a, b in pairwise(sorted(found))):
        return [(first, last - 1) for first, last in found]
    return found


def are_bands(labels: Iterable[str] | None) -> bool:
    """Whether the labels are ages, and not just numbers."""
    return any(first < last for first, last in spans(labels) or ())


def are_joined(ages: Sequence[Span]) -> bool:
    return all(before[1] + 1 == after[0] for before, after in pairwise(ages))


def span_label(ages: Span) -> str:
    first, last = ages
    return f"{first}+" if last == math.inf else f"{first}-{last}" if last > first else str(first)


def band_spans(bands: object, count: int) -> list[Span]:
    """`count` bands of one width in years, or those with the given first ages. The last has no upper end."""
    starts = [bands * k for k in range(count)] if isinstance(bands, int) else bands
    ages = list(starts) if isinstance(starts, Iterable) else []
    is_whole = all(isinstance(age, Integral) for age in ages) and not isinstance(bands, bool)
    if not ages or not is_whole or any(a >= b for a, b in pairwise(ages)):
        raise StochepiError(f"bands is a width in years, or rising first ages, not {shorten(bands)}.")
    return [(int(first), end - 1) for first, end in pairwise([*ages, math.inf])]


def holders(ages: Sequence[Span], bands: Sequence[Span]) -> IntArray:
    """For each of `ages`, the place of the one band that holds it all, or -1."""
    inner, outer = np.array(ages)[:, None], np.array(bands)
    within = (outer[:, 0] <= inner[..., 0]) & (inner[..., 1] <= outer[:, 1])
    places: IntArray = np.where(within.sum(axis=1) == 1, within.argmax(axis=1), -1)
    return places


def same_labels(given: Sequence[str], labels: Sequence[str]) -> IntArray | None:
    """The place of each given label, if they are the labels in some order. Case counts only if it must."""
    for spell in (str, str.casefold):
        places = {spell(label): place for place, label in enumerate(labels)}
        if len(given) == len(labels) == len(places) and set(map(spell, given)) == set(places):
            return np.array([places[spell(label)] for label in given])
    return None


def places_among(given: Sequence[str], labels: Sequence[str], source: str) -> IntArray:
    """For each label of `source`, the place of the label that it is, or of the band that holds its ages.

    Every label gets at least one, and no age within a band is missing or counted twice.
    """
    if (places := same_labels(given, labels)) is not None:
        return places
    ages, bands = spans(given), spans(labels)
    if ages is None or bands is None or not (are_bands(given) or are_bands(labels)):
        raise mismatch(given, labels, source)
    places = holders(ages, bands)
    for row in np.flatnonzero(places < 0)[:1]:
        first, last = ages[row]
        met = [repr(label) for label, (a, b) in zip(labels, bands, strict=True) if a <= last and first <= b]
        raise StochepiError(
            f"The bands do not nest: {given[row]!r} in {source} overlaps {listing(met)}. Bands can be merged "
            f"but not split, so choose bands that each begin where one in {source} does."
            if met
            else f"The ages {given[row]!r} in {source} are in none of the bands {listing(labels)}. "
            "Let the bands cover every age."
        )
    for place, band in enumerate(bands):
        _check_filled(band, sorted(ages[row] for row in np.flatnonzero(places == place)), source)
    return places


def _check_filled(band: Span, parts: Sequence[Span], source: str) -> None:
    # A table may stop at any age within the last, open band.
    end = parts[-1][1] if parts and band[1] == math.inf else band[1]
    covered: float = band[0] - 1
    for first, last in [*parts, *[(end + 1, end + 1)] * (end < math.inf or not parts)]:
        if first <= covered:
            raise StochepiError(f"{source} has the age {first} more than once. Keep one set of bands.")
        if first > covered + 1:
            raise StochepiError(
                f"{source} lacks the ages {span_label((int(covered) + 1, first - 1))}, which are in the band "
                f"{span_label(band)}. Add them, or label each of its bands in full, as in 0-4 and 75+."
            )
        covered = last


def mismatch(given: Sequence[str], labels: Sequence[str], source: str) -> StochepiError:
    extra, missing = ([repr(x) for x in a if x not in b] for a, b in ((given, labels), (labels, given)))
    faults = [f"has {listing(extra)}"] * bool(extra) + [f"lacks {listing(missing)}"] * bool(missing)
    return StochepiError(
        f"The labels are {listing(labels)}, but {source} {' and '.join(faults) or 'repeats one'}. Spell "
        "them alike. Only ages, such as 7, 0-4 and 75+, can be merged into wider bands."
    )
