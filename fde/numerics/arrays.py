"""The names for NumPy's array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
AnyArray = NDArray[Any]  # real or complex, as the arguments are
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
