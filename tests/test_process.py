"""We leave the process as we found it: its BLAS threads and its warnings, also under threads and interrupts."""

import linecache
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from kinds import KINDS, data_for, fitted, new_rows
from support import close
from threadpoolctl import threadpool_info, threadpool_limits

import spreg_tidy as st
from spreg_tidy.errors import quietly, warn
from spreg_tidy.linalg import blas
from spreg_tidy.linalg.blas import one_thread


def threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def in_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def under_own_limit():
    with threadpool_limits(1):
        return max(threads())


def under_our_limit():
    with one_thread():
        return max(threads())


@pytest.fixture
def two_threads():
    """The limit is set from a thread that then ends, so that no living thread owns it."""
    with one_thread():  # this loads every BLAS
        pass
    limit = in_thread(lambda: threadpool_limits(2, "blas"))
    assert max(threads()) == 2
    yield threads()
    in_thread(limit.restore_original_limits)


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def test_the_users_own_limit_works_before_during_and_after(two_threads):
    with one_thread():
        assert max(threads()) == 1
    assert threads() == two_threads and in_thread(under_own_limit) == 1 and under_own_limit() == 1
    with threadpool_limits(3, "blas"):
        own = threads()
        KINDS["lag"]("x", data_for("lag")[0])
        assert threads() == own and in_thread(under_our_limit) == 1 and threads() == own
    assert threads() == two_threads


def test_the_last_thread_to_leave_restores_the_limit(two_threads):
    entered = threading.Event()
    may_leave = threading.Event()

    def hold():
        with one_thread():
            entered.set()
            may_leave.wait(10)

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            held = pool.submit(hold)
            entered.wait(10)
        assert max(threads()) == 1
        may_leave.set()
        held.result()
        assert threads() == two_threads and under_own_limit() == 1


def interrupted(line):
    """Take and release the limit, with Ctrl-C before that many lines of the work. Returns whether it came."""
    remaining = iter(range(line, -1, -1))
    inner = ("hold", "release", "_set_threads")

    def trace(frame, event, argument):
        if frame.f_code.co_filename != blas.__file__ or frame.f_code.co_name not in inner:
            return None
        # A signal is not handled between a block's last line and the release of its lock.
        is_lock = "with self._lock" in linecache.getline(blas.__file__, frame.f_lineno)
        if event == "line" and not is_lock and next(remaining, None) == 0:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with one_thread():
            pass
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


def test_an_interrupt_at_any_line_leaves_the_limit_as_it_was(two_threads):
    line = 0
    while interrupted(line):
        assert threads() == two_threads and in_thread(under_own_limit) == 1, line
        line += 1
    assert line > 15


def numbers(kind):
    data, is_new = data_for(kind)
    res = KINDS[kind]("x + z", data[~is_new])
    return np.r_[res.params, res.bse]


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_fits_in_threads_give_the_values_of_the_main_thread(two_threads):
    kinds = ["lag", "general", "fixed panel", "points", "vecchia", "areas", "bayes lag", "areal counts"]
    expected = [numbers(kind) for kind in kinds]
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        for found, values in zip(pool.map(numbers, kinds), expected, strict=True):
            np.testing.assert_array_equal(found, values)
    assert threads() == two_threads


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
@pytest.mark.parametrize("kind", ["general", "areas", "vecchia"])
def test_threads_can_share_one_fit(kind, frequent_switches, monkeypatch):
    monkeypatch.setattr("spreg_tidy.linalg.inverse.FEW", 0)  # the selected inverse empties a shared factor
    shared = pickle.loads(pickle.dumps(fitted(kind)))
    jobs = [
        lambda res: res.augment(new_rows(kind), se_fit=True)[".se_fit"],
        lambda res: res.loocv(),
    ] * 3
    with warnings.catch_warnings(), ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda job: job(shared), jobs))
    for job, values in zip(jobs[:2] * 3, found, strict=True):
        close(values, job(fitted(kind)), 1e-9)


def test_ordinary_work_never_switches_user_warnings_off(monkeypatch):
    """pandas does so for a moment in some calls, and threads that overlap in one can make it last."""
    switches = []
    real = warnings.simplefilter
    data = data_for("points")[0]
    monkeypatch.setattr(
        warnings, "simplefilter", lambda *given, **named: (switches.append(given), real(*given, **named))
    )
    res = st.PointLM.from_formula("y ~ log(people) + group", data[5:], "none", partition="group").fit()
    res.augment(data[:5], se_fit=True)
    assert ("ignore", UserWarning) not in switches


def test_collecting_warnings_concerns_one_thread():
    with quietly() as collected, pytest.warns(st.SpregTidyWarning, match="elsewhere") as caught:
        warn("here")
        in_thread(lambda: warn("elsewhere"))
    assert collected == ["here"] and len(caught) == 1


def test_folds_in_threads_keep_their_warnings_apart_and_leave_the_filters(columbus, two_threads, frequent_switches):
    res = st.SAR.from_formula("CRIME ~ INC + rare", columbus.assign(rare=1.0 * (columbus.index == 7))).fit()
    with pytest.warns(st.SpregTidyWarning, match="1 fold warned"):
        expected = res.cross_validate(8)
    for _ in range(3):
        with pytest.warns(st.SpregTidyWarning, match="1 fold warned"), joblib.parallel_config("threading"):
            before = list(warnings.filters), warnings._showwarnmsg_impl  # noqa: SLF001
            found = res.cross_validate(8, n_jobs=4)
            assert (list(warnings.filters), warnings._showwarnmsg_impl) == before  # noqa: SLF001
        assert found.problems.equals(expected.problems)
        np.testing.assert_array_equal(found.predictions[".fitted"], expected.predictions[".fitted"])
    assert threads() == two_threads
