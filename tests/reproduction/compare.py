import numpy as np
import pytest


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take JAX's arrays as the expected value."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)
