import os
import subprocess
import sys
import threading
import time
import warnings

import numba
import pytest

from hdfe_models.core import runtime
from hdfe_models.core.silence import silenced


def test_a_thread_that_outlives_the_main_one_fits():
    script = """
import threading, hdfe_models as hm
def job():
    threading.main_thread().join()
    df = hm.simulate(6000, 700, 6, gaps=0)
    print(hm.model("lnw ~ x + C(year) | worker + firm", df).fit().nobs > 30_000)
threading.Thread(target=job).start()
"""
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("True\n", "")


@pytest.fixture
def closed_pool(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    pool = runtime._pool.__wrapped__(0)
    pool.shutdown()
    monkeypatch.setattr(runtime, "_pool", lambda process: pool)


def test_work_stays_parallel_without_the_pool(closed_pool):
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=30)

    def square(value):
        both.wait()
        if threading.current_thread() is not caller:
            time.sleep(0.05)  # the caller finishes first, and must wait
        return value**2

    assert runtime.in_parallel(square, [2, 3]) == [4, 9]


def test_the_caller_does_it_all_where_no_thread_can_start(closed_pool, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert runtime.in_parallel(abs, [-1, -2, -3]) == [1, 2, 3]


def test_threads_that_overlap_silence_only_their_own_warnings_and_leave_no_filter():
    entered, released = threading.Event(), threading.Event()

    def other():
        with silenced("Large"):
            entered.set()
            released.wait(30)

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before, thread = list(warnings.filters), threading.Thread(target=other)
        with silenced("Large"):
            thread.start()
            entered.wait(30)
            warnings.warn("Large, hidden", stacklevel=1)
            warnings.warn("Small", stacklevel=1)
        warnings.warn("Large, shown", stacklevel=1)
        released.set()
        thread.join()
        assert warnings.filters == before
    assert [str(warning.message) for warning in shown] == ["Small", "Large, shown"]
