import jax
import numpy as np
import pytest
from scipy import stats

from jaxpen.inner import uniform


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_are_uniform_and_unrelated(dtype):
    def draws(key):
        stream = uniform.seeded(np.array(key, np.uint32), 3, np.dtype(dtype))
        return jax.lax.scan(lambda stream, _: uniform.draw(stream), stream, length=4000)[1]

    values = np.hstack([draws([0, 0]), draws([2**32 - 1, 7])])
    assert values.dtype == dtype
    assert all(stats.kstest(column + 0.5, "uniform").pvalue > 1e-3 for column in values.T)
    assert np.abs(np.corrcoef(np.hstack([values[1:], values[:-1]]).T) - np.eye(12)).max() < 0.06
