import numpy as np
import pytest
from scipy import stats

from pyro_stargp.fitting.choice import prefers, simplest_adequate


def test_the_rule_is_a_paired_t_statistic_above_one():
    rng = np.random.default_rng(0)
    pairs = 100 * rng.normal(size=(200, 1, 6)) + rng.normal(size=(200, 2, 6))
    expected = stats.ttest_rel(pairs[:, 0], pairs[:, 1], axis=1).statistic > 1
    assert [prefers(*pair) for pair in pairs] == expected.tolist() and 0 < expected.sum() < 100


def test_the_simpler_model_stays_without_evidence():
    assert not prefers([5.0], [1.0])
    assert not prefers([], [])
    assert not prefers([1.0, 2.0], [1.0, 2.0])


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_model_that_fails_loses(failure):
    assert prefers([1.0, failure], [9.0, 9.0])
    assert not prefers([9.0, 9.0], [1.0, failure])


def test_the_simplest_model_within_a_standard_error_of_the_best_is_chosen():
    best = np.array([1.0, 2.0, 3.0, 4.0])
    close = best + np.array([0.5, -0.4, 0.3, -0.3])
    assert simplest_adequate([best * np.nan, best + 1, close, best + 0.5, best]) == 2
    assert simplest_adequate([best + 1, best + 0.5, best]) == 2


def test_losses_must_be_paired():
    with pytest.raises(ValueError, match="one loss a unit"):
        prefers([1.0, 2.0], [1.0])
