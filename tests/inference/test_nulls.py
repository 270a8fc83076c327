"""The empirical null, on counts whose truth is known."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

from bvcr.inference.nulls import EmpiricalNull, PoissonNull, normal_score

NULLS = [PoissonNull(), EmpiricalNull(0.0, 0.0), EmpiricalNull(-0.03, 0.06)]


def counts(seed, spread, groups=6_000, size=20):
    """4% of the groups, the first, are outliers."""
    rng = np.random.default_rng(seed)
    mean = 3 + rng.gamma(2, size / 2, groups)
    ratio = np.exp(rng.normal(0, spread, groups)) * np.where(np.arange(groups) < 0.04 * groups, 3, 1)
    return rng.poisson(mean * ratio).astype(float), mean


def test_the_score_is_that_of_the_mid_p_distribution_function():
    count, mean = np.array([0.0, 1, 7, 30, 5]), np.array([2.0, 0.1, 7, 12, 40])
    expected = norm.ppf(poisson.cdf(count, mean) - poisson.pmf(count, mean) / 2)
    np.testing.assert_allclose(normal_score(count, mean), expected, atol=1e-9)


def test_the_score_goes_on_smoothly_where_its_tail_underflows():
    count = np.arange(4_000.0, 18_000)
    score = normal_score(count, np.full(len(count), 10_000.0))
    assert score[0] < -60 and score[-1] > 60 and np.abs(np.diff(score, 2)).max() < 1e-4


@pytest.mark.parametrize("size", [20, 5_000])
@pytest.mark.parametrize("spread", [0, 0.1, 0.25])
def test_ordinary_groups_of_every_size_are_flagged_at_the_level(spread, size):
    count, mean = counts(1, spread, size=size)
    null = EmpiricalNull.of(count, mean)
    assert np.sqrt(null.variance) == pytest.approx(spread, abs=0.02 if spread else 0.05)
    flagged, outliers = np.split(null.p(count, mean) < 0.05, [240])[::-1]
    assert outliers.mean() > 0.9
    for third in np.array_split(np.argsort(mean[240:]), 3):
        assert 0.03 < flagged[third].mean() < 0.07


@pytest.mark.parametrize("null", NULLS)
def test_p_the_limits_and_the_funnel_agree(null):
    count, mean = counts(2, 0.3, 2_000, size=4)
    count, mean = count / 1.7, mean / 1.7
    flagged = null.p(count, mean) < 0.1
    (lower, upper), (low, high) = null.limits(count, mean, 0.9), null.funnel(mean, 0.9)
    assert flagged.sum() > 100 and np.isnan(low).any()
    np.testing.assert_array_equal((lower > 1) | (upper < 1), flagged)
    np.testing.assert_array_equal((count / mean < low) | (count / mean > high), flagged)


def test_groups_that_are_all_alike_have_no_spread():
    assert EmpiricalNull.of(np.full(50, 10.0), np.full(50, 10.0)).variance == 0
    assert EmpiricalNull.of(np.zeros(50), np.full(50, 0.1)) is None


@pytest.mark.parametrize("shift", [-0.2, 0.0, 0.1])
@pytest.mark.parametrize("variance", [0.0, 0.05])
def test_more_spread_never_flags_on_less_evidence_than_the_exact_test(shift, variance):
    count, mean = (each.ravel() for each in np.meshgrid(np.arange(40.0), np.geomspace(0.05, 30, 40)))
    null, centred = EmpiricalNull(shift, variance), mean * (1 + shift / 2) ** 2
    exact = 2 * np.minimum(poisson.cdf(count, centred), poisson.sf(count - 1, centred))
    assert (null.p(count, mean) >= exact.clip(max=1) * (1 - 1e-9)).all()
    assert EmpiricalNull(0.0, variance).p(np.array([2.0]), np.array([0.35])) > 0.05
