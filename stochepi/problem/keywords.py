"""The types of the keywords that the public functions share. `make_problem` checks their values."""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from stochepi.populations import ContactNetwork, Metapopulation

if TYPE_CHECKING:
    from stochepi.results import Result

# A time, or a date.
Moment: TypeAlias = float | str | dt.date | np.datetime64
Moments: TypeAlias = Iterable[Moment]
PopulationInput: TypeAlias = float | Metapopulation | ContactNetwork
ParametersInput: TypeAlias = Mapping[str, object]
InitialInput: TypeAlias = "Mapping[str, object] | Result"
