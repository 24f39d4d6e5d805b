"""The special functions of the kernels against SciPy."""

import numpy as np
import pytest
from scipy import special

from pyro_stargp.regression.simd.cursors import cursor
from pyro_stargp.regression.simd.pointers import as_vectors
from pyro_stargp.regression.simd.special import exp, log, logistic, normal_chances, normal_quantile
from pyro_stargp.regression.simd.target import WIDTH, entry


@entry
def apply_all(table):
    for row in range(len(table)):
        x = cursor(table) + row * table.shape[1]
        x[1], x[2], x[3] = exp(x[0]), log(x[0]), logistic(x[0])[0]
        x[4], x[5] = normal_chances(x[0])
        x[6] = normal_quantile(x[4], x[5])


@pytest.mark.filterwarnings("ignore:invalid value")
def test_they_keep_eleven_digits_out_to_where_a_normal_tail_underflows():
    x = np.linspace(-36.9, 36.9, 1000 * WIDTH).reshape(-1, WIDTH)
    table = as_vectors(np.repeat(x[:, None], 7, axis=1))
    apply_all(table)
    for column, function in enumerate((np.exp, np.log, special.expit, special.ndtr, lambda z: special.ndtr(-z)), 1):
        np.testing.assert_allclose(table[:, column], function(x), rtol=2e-12, atol=1e-14 * (function is np.log))
    np.testing.assert_allclose(table[:, 6], x, rtol=1e-11, atol=1e-13)
