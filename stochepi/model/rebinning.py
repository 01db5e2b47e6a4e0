"""Sizes, contact matrices and values, from the labels that a table has to those of a stratum."""

from collections.abc import Mapping, Sequence

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.errors import StochepiError
from stochepi.tabular import age_bands

_GIVE_SIZES = "Give the stratum sizes by ages that are at least as fine"


def summed_sizes(sizes: Mapping[str, float], labels: Sequence[str], source: str = "sizes") -> FloatArray:
    places = age_bands.places_among(list(sizes), labels, source)
    return np.bincount(places, list(sizes.values()), len(labels)).astype(float)


def merged_matrix(
    matrix: FloatArray, given: Sequence[str], labels: Sequence[str], sizes: Mapping[str, float], source: str
) -> FloatArray:
    """Rows are averaged by size and columns are summed, which keeps the number of contacts between bands."""
    places = age_bands.places_among(given, labels, source)
    people = np.ones(len(given))
    if len(given) > len(labels):
        if len(sizes) < len(given):
            raise StochepiError(
                f"To merge the {len(given)} bands of {source} into {len(labels)}, its rows are averaged by "
                f"size. {_GIVE_SIZES}."
            )
        people = summed_sizes(sizes, given)
    return np.asarray(_means(places, people, len(labels)) @ matrix @ np.eye(len(labels))[places])


def value_weights(
    given: Sequence[str], labels: Sequence[str], sizes: Mapping[str, float], source: str
) -> FloatArray:
    """The matrix that takes values by `given` to values by `labels`: each is the mean over its people."""
    if (places := age_bands.same_labels(given, labels)) is not None:
        return np.eye(len(labels))[places].T
    ages, bands = age_bands.spans(given), age_bands.spans(labels)
    if ages is None or bands is None or not (age_bands.are_bands(given) or age_bands.are_bands(labels)):
        raise age_bands.mismatch(given, labels, source)
    within = age_bands.holders(bands, ages)
    fine = age_bands.spans(sizes) or bands
    in_band, in_table = age_bands.holders(fine, bands), age_bands.holders(fine, ages)
    for row in np.flatnonzero((within[in_band] < 0) & (in_table < 0))[:1]:
        raise StochepiError(
            f"{source} has no one value for the ages {age_bands.span_label(fine[row])}. If it has several, "
            f"they are averaged by size: {_GIVE_SIZES.lower()}. If it has none, add one."
        )
    means = _means(in_band, np.array(list(sizes.values()) or [1.0] * len(bands)), len(bands))
    rows = np.eye(len(given))
    return np.where(within[:, None] >= 0, rows[within], means @ rows[in_table])


def _means(places: IntArray, people: FloatArray, count: int) -> FloatArray:
    """The matrix that averages the rows in each place by size, or evenly if they have nobody."""
    members = np.eye(count)[places].T
    weights = np.where((members @ people)[:, None] > 0, members * people, members)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def reciprocal(matrix: FloatArray, sizes: Sequence[float]) -> FloatArray:
    """The contacts of all of a with b, and of all of b with a, both become the mean of the two."""
    people = np.array(sizes)[:, None]
    contacts = people * matrix
    # A label with nobody may have people in some node, so its row and column stay as they are.
    both = (people > 0) & (people.T > 0)
    return np.asarray(np.divide(contacts + contacts.T, 2 * people, out=matrix.copy(), where=both))
