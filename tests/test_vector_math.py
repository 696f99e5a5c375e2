import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gdcore

pytestmark = pytest.mark.usefixtures("each_build")
KEY = np.array([0x0123456789ABCDEF, 0xFEDCBA9876543210], dtype=np.uint64)


def log_and_exp(x):
    x = np.asarray(x, dtype=float)
    log, exp = np.empty_like(x), np.empty_like(x)
    gdcore.elementary.log_and_exp(x, log, exp)
    return log, exp


def worst_ulps(values, function, x):
    with mpmath.workdps(40):
        errors = [
            abs(mpmath.mpf(value) - function(mpmath.mpf(point)))
            / mpmath.mpf(np.spacing(abs(value)))
            for value, point in zip(values.tolist(), x.tolist(), strict=True)
        ]
    return float(max(errors))


def variates(words):
    result = np.empty((len(words), 3))
    gdcore.elementary.transform_words(np.asarray(words, dtype=np.uint64).view(float), result)
    return result


def test_log_is_within_two_ulps_from_subnormal_to_huge():
    rng = np.random.default_rng(0)
    near_one = 1 + rng.normal(size=500) * 10.0 ** rng.uniform(-15, -2, 500)
    x = np.concatenate([10.0 ** rng.uniform(-323, 308, 2001), rng.uniform(0.5, 2, 2000), near_one])
    assert worst_ulps(log_and_exp(x)[0], mpmath.log, x) < 2


def test_exp_is_within_two_ulps_from_underflow_to_overflow():
    rng = np.random.default_rng(1)
    x = np.concatenate([rng.uniform(-745, 709.78, 2001), rng.normal(size=2000), [709.78, 1e-300]])
    assert worst_ulps(log_and_exp(x)[1], mpmath.exp, x) < 2


def test_special_values_match_the_c_library():
    x = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, -1e300, -746.0])
    with np.errstate(all="ignore"):
        assert_array_equal(log_and_exp(x), (np.log(x), np.exp(x)))
    assert log_and_exp([1.0])[0] == 0
    assert_array_equal(log_and_exp([710.0, 1e300])[1], np.inf)


def test_streams_are_xoroshiro128_plus_plus():
    words = np.empty((11, 5))
    gdcore.elementary.fill_words(KEY, words)
    mask = 2**64 - 1

    def mix(x):
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & mask
        x = (x ^ x >> 27) * 0x94D049BB133111EB & mask
        return x ^ x >> 31

    def rotate(x, k):
        return (x << k | x >> 64 - k) & mask

    for person, row in enumerate(words.view(np.uint64).tolist()):
        counter = (0x4330000000000000 + person) * 0x9E3779B97F4A7C15
        low, high = (mix(counter + word & mask) for word in KEY.tolist())
        for word in row:
            assert word == rotate(low + high & mask, 17) + low & mask
            high ^= low
            low, high = rotate(low, 49) ^ high ^ high << 21 & mask, rotate(high, 28)


def test_variates_match_box_muller_out_to_the_last_word():
    rng = np.random.default_rng(2)
    words = rng.integers(0, 2**64, 20_000, dtype=np.uint64)
    words = np.concatenate([words, words >> rng.integers(0, 64, len(words), dtype=np.uint64)])
    words = np.append(words, np.array([0, 2**64 - 1], dtype=np.uint64))
    exponential = -np.log(((words >> 12) + 0.5) / 2.0**52)
    fraction = ((words << 30 | words >> 34) & (2**52 - 1)) / 2.0**52
    signs = 1 - 2.0 * np.column_stack([words >> 23 & 1, words >> 22 & 1])
    direction = signs * np.column_stack(
        [np.sin(np.pi / 2 * fraction), np.cos(np.pi / 2 * fraction)]
    )

    result = variates(words)
    assert_allclose(result[:, 0], exponential, rtol=1e-10)
    assert_allclose(
        result[:, 1:] / np.sqrt(2 * exponential)[:, None], direction, atol=1e-10, rtol=0
    )
    assert np.abs(result[:, 1:]).max() > 8.5


@pytest.fixture
def normals():
    draws = np.empty((1_000_003, 10))
    gdcore.elementary.fill_normals(KEY, draws)
    return draws


def test_normals_fill_the_body_and_both_tails(normals):
    edges = np.concatenate([[-np.inf], np.linspace(-4.5, 4.5, 91), [np.inf]])
    expected = np.diff(stats.norm.cdf(edges)) * normals.size
    counts = np.histogram(normals, edges)[0]
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    assert_allclose(counts[[0, -1]], expected[0], atol=4 * np.sqrt(expected[0]))


def test_normals_are_independent_within_and_between_streams(normals):
    neighbours = np.hstack([normals[1:, :4], normals[:-1, :4]])
    correlation = np.corrcoef(np.hstack([neighbours, neighbours**2]), rowvar=False)
    np.fill_diagonal(correlation, 0)
    assert np.abs(correlation).max() < 4.5 / np.sqrt(len(neighbours))
