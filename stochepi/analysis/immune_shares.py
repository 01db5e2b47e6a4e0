"""The caller's `immune`: one share for everyone, or a share by label."""

import math
from collections.abc import Mapping

from stochepi.errors import StochepiError
from stochepi.model import fields
from stochepi.model.by_label import deciding_keys, labelled_entries, named_strata
from stochepi.model.strata_declaration import label_text
from stochepi.problem import Structure

# One share, or one for each compartment's cell: nan where it lacks a stratum by which the shares differ.
Shares = float | tuple[float, ...]


def read_shares(structure: Structure, given: object) -> Shares:
    if not isinstance(given, Mapping) and not fields.is_series(given):
        return _share(given)
    strata = structure.model._strata
    if not strata:
        raise StochepiError("immune is given by label, but the model has no strata. Give one share.")
    with fields.at("immune"):
        entries = labelled_entries("", given, strata)
        if entries is None and isinstance(given, Mapping):
            entries = {f"[{label_text(key)}]": share for key, share in given.items()}
        elif entries is None:
            raise StochepiError("The index of a Series must hold the labels of one stratum.")
        dims = strata.in_order(named_strata(entries, strata))
        shares = {cell: _share(entries[key]) for cell, key in deciding_keys(entries, dims, strata).items()}
    if not any(shares.values()):
        return 0.0
    return tuple(
        shares.get(strata.name("", {x: labels[x] for x in dims}), 0.0)
        if labels.keys() >= {*dims}
        else math.nan
        for _, labels in structure.resolution.expansion.compartments.values()
    )


def _share(given: object) -> float:
    share = fields.number(given, "immune")
    if not 0 <= share <= 1:
        raise StochepiError(f"immune is a share from 0 to 1, such as 0.25, not {share:g}.")
    return share
