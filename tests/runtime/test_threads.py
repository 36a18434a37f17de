import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fmab_jax.estimation import bfgs
from fmab_jax.runtime.threads import one_blas_thread
from tests.fits import quiet_fit


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_users_threads_come_back_after_overlapping_calls_and_after_an_error():
    with threadpool_limits(2, user_api="blas"):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        assert blas_threads() <= {1}
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert blas_threads() == before
        with pytest.raises(ZeroDivisionError), one_blas_thread():
            raise ZeroDivisionError
        assert blas_threads() == before


def test_a_fit_climbs_with_one_blas_thread(monkeypatch):
    seen, inverse_of = set(), bfgs.inverse_of

    def spy(*arguments):
        seen.update(seen or blas_threads())
        return inverse_of(*arguments)

    monkeypatch.setattr(bfgs, "inverse_of", spy)
    with threadpool_limits(2, user_api="blas"):
        quiet_fit(np.random.default_rng(0).integers(2, size=(150, 10)), factors=0, components=1)
    assert seen <= {1}
