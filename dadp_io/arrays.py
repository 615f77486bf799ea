"""The type of a NumPy array of floats."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
