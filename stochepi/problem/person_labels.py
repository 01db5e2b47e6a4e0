"""Each person's labels on a contact network, from the node attributes that are named after strata."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stochepi.arrays import IntArray
from stochepi.errors import StochepiError, listing, nearest, shorten
from stochepi.model import Model
from stochepi.model.strata import Stratum
from stochepi.populations import ContactNetwork
from stochepi.populations.contact_network import Attribute
from stochepi.tabular import age_bands
from stochepi.tabular.grid import as_label, clean


def attribute_labels(model: Model, network: ContactNetwork) -> dict[str, IntArray]:
    """For each stratum that has an attribute, the place of each person's label."""
    return {x.name: _places(x, network) for x in model._strata if x.name in network.attributes}


def attribute_shares(model: Model, network: ContactNetwork) -> dict[str, float]:
    """The share of the people who have each of those labels, by the name of its parameter."""
    shares: dict[str, float] = {}
    for name, places in attribute_labels(model, network).items():
        stratum = model._strata[name]
        counts = np.bincount(places, minlength=len(stratum.labels))
        shares |= dict(zip(map(stratum.share, stratum.labels), (counts / len(places)).tolist(), strict=True))
    return shares


def _places(stratum: Stratum, network: ContactNetwork) -> IntArray:
    values = network.attributes[stratum.name]
    if missing := values.count(None):
        raise StochepiError(
            f"The attribute {stratum.name!r} is missing for {missing:,} of the {len(values):,} people, such "
            f"as {shorten(network.labels[values.index(None)])}. Give it to everyone, or to nobody."
        )
    matcher = _Matcher(stratum)
    places = {value: matcher.place(value) for value in dict.fromkeys(values)}
    if unknown := [value for value, place in places.items() if place < 0]:
        raise StochepiError(
            f"The attribute {stratum.name!r} is {shorten(unknown[0])} for the person "
            f"{shorten(network.labels[values.index(unknown[0])])}, but the stratum's labels are "
            f"{listing(stratum.labels)}. Give it a label for each of {listing(map(repr, unknown))}, or "
            "correct the attribute."
        )
    return np.fromiter(map(places.__getitem__, values), np.int64, len(values))


class _Matcher:
    """A value is a label as it is spelt, or but for its case, or an age within a band."""

    def __init__(self, stratum: Stratum) -> None:
        labels = stratum.labels
        alike = Counter(map(str.casefold, labels))
        self._places = {x.casefold(): k for k, x in enumerate(labels) if alike[x.casefold()] == 1}
        self._places |= {label: k for k, label in enumerate(labels)}
        self._bands = age_bands.spans(labels) if age_bands.are_bands(labels) else None

    def place(self, value: Attribute) -> int:
        """-1 if it is none."""
        text = as_label(clean(value if isinstance(value, float) else str(value)))
        found = self._places.get(text, self._places.get(text.casefold(), -1))
        if found >= 0 or self._bands is None:
            return found
        ages = age_bands.span(text)
        with suppress(ValueError, OverflowError):
            ages = (years := math.floor(float(text))), years
        return -1 if ages is None else int(age_bands.holders([ages], self._bands)[0])


def unused_attributes(model: Model, network: ContactNetwork) -> Iterator[str]:
    """Warnings of attributes that look meant for a stratum, but have another name."""
    others = [name for name in network.attributes if name not in model._strata]
    for stratum in model._strata if others else ():
        words = {label for label in stratum.labels if not label.isdigit()}
        likely = [name for name in others if len(words.intersection(network.attributes[name])) > 1]
        likely += filter(None, [nearest(stratum.name, others, 0.8)])
        if likely and stratum.name not in network.attributes:
            outcome = "are given at random" if stratum.sizes else f"all start as {stratum.labels[0]!r}"
            yield (
                f"The people have no attribute {stratum.name!r}, so their labels {outcome}. To take them "
                f"from the attribute {likely[0]!r}, give it and the stratum the same name."
            )
