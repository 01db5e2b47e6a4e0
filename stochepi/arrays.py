"""Names for the kinds of array, for annotations."""

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
# Whole people from stochastic runs, or amounts from the ODE and outputs.
NumberArray = NDArray[np.int64 | np.float64]
# Rows with named columns, such as a log of events.
Records = NDArray[np.void]
