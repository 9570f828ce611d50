"""The array type of the whole package, and some small helpers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Complex: TypeAlias = NDArray[Any]  # NumPy's stubs lose the type of complex arithmetic
Indices: TypeAlias = NDArray[np.intp]


def shifted(series: Array, steps: int) -> Array:
    """The paper's warm start (section IV-B): drop the past, and repeat the last value."""
    horizon = series.shape[-1]
    return series[..., np.minimum(np.arange(horizon) + min(steps, horizon), horizon - 1)]


def transposed(matrices: Array) -> Array:
    """Transpose each matrix in a stack."""
    return matrices.swapaxes(1, 2)


def clamp(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
