"""A search holds the linear algebra to one thread, and leaves it as it was."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from astropeaks import NeymanPearsonFinder
from astropeaks.engine.filtering.response import Filter
from astropeaks.numerics.blas import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this library of linear algebra cannot be given two threads")
        yield


@pytest.mark.usefixtures("two_threads")
def test_a_search_that_fails_lifts_the_limit(monkeypatch):
    def fail(*_):
        raise KeyError(min(threads()))

    monkeypatch.setattr(Filter, "apply", fail)
    with pytest.raises(KeyError, match="1"):
        NeymanPearsonFinder(fwhm=3)(np.random.default_rng(0).normal(size=(64, 64)))
    assert threads() == {2}


@pytest.mark.usefixtures("two_threads")
def test_the_last_of_two_overlapping_searches_lifts_it():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert 1 in threads()
    second.__exit__(None, None, None)
    assert threads() == {2}
