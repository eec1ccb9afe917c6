import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bgsnmf.support.compiling import entry
from bgsnmf.support.parallel import overlapped


def test_a_call_runs_while_the_next_is_made_and_results_keep_their_order():
    made = threading.Event()

    def calls():
        yield lambda: made.wait(10)
        yield lambda: made.set() or "second"
        yield from ((lambda number=number: number) for number in range(5))

    assert list(overlapped(calls())) == [True, "second", 0, 1, 2, 3, 4]


def test_an_error_on_the_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(overlapped([lambda: 1, lambda: 1 / 0, lambda: 2]))


def test_blas_has_one_thread_during_our_calls_and_the_users_number_afterwards():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        assert entry(lambda: (entry(threads)(), threads()))() == ({1}, {1})
        assert threads() == before
