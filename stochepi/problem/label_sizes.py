"""The sizes by label that a population supplies."""

from collections.abc import Sequence

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, warn
from stochepi.expressions.parser import plain
from stochepi.model import Model
from stochepi.model.strata import Stratum
from stochepi.populations import ContactNetwork, Metapopulation, Population
from stochepi.problem.person_labels import attribute_shares
from stochepi.tabular import age_bands

_ONLY_TOTALS = 'To use only the totals, give the nodes one column of sizes, as in size="Total".'


def label_shares(model: Model, population: Population | None) -> dict[str, float | FloatArray]:
    """Each label's share of N0, over nodes, by the name of its parameter."""
    if isinstance(population, ContactNetwork):
        return dict(attribute_shares(model, population))
    if not isinstance(population, Metapopulation) or not population.label_sizes or not model._strata:
        return {}
    columns = list(map(plain, population.label_sizes))
    stratum = _stratum_of(columns, list(model._strata))
    if stratum is None:
        return {}
    try:
        places = age_bands.places_among(columns, stratum.labels, "the table of nodes")
    except StochepiError as error:
        raise StochepiError(f"The nodes' sizes do not fit {stratum.name}. {error} {_ONLY_TOTALS}") from None
    sizes = np.eye(len(stratum.labels))[places].T @ np.array(list(population.label_sizes.values()))
    # People may yet move to an empty node, or be born there.
    overall = sizes.sum(axis=1, keepdims=True) if sizes.any() else 1.0
    sizes = np.where(sizes.any(axis=0), sizes, overall)
    return dict(zip(map(stratum.share, stratum.labels), sizes / sizes.sum(axis=0), strict=True))


def _stratum_of(columns: Sequence[str], strata: Sequence[Stratum]) -> Stratum | None:
    """The one that the columns are meant for, whether or not they fit it."""
    are_ages, folded = age_bands.are_bands(columns), {column.casefold() for column in columns}
    meant = (
        [each for each in strata if age_bands.same_labels(columns, each.labels) is not None]
        or [each for each in strata if are_ages and each.name.casefold() == "age"]
        or [each for each in strata if are_ages and age_bands.are_bands(each.labels)]
        or [each for each in strata if not are_ages and any(x.casefold() in folded for x in each.labels)]
    )
    if len(meant) > 1:
        names = listing(each.name for each in meant)
        raise StochepiError(f"The nodes' sizes by {listing(columns)} could be those of {names}. Relabel one.")
    if not meant and (not are_ages or any(each.sizes or each.mixing for each in strata)):
        warn(
            f"The nodes have sizes by {listing(columns, 4)}, which are the labels of no stratum, so only "
            f"their totals are used. Spell the labels alike. {_ONLY_TOTALS}"
        )
    return meant[0] if meant else None
