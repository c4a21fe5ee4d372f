"""Work in threads gives what it would give in turn."""

import itertools
import threading

import jax
import pytest

import jaxprice.compute  # noqa: F401  # which has tasks inherit JAX's settings
from jaxprice.threads import THREADS, Deferred, Task, in_order, on_every_core, prefetched


@pytest.mark.parametrize("ahead", [0, 1, 50])
@pytest.mark.parametrize("count", [0, 1, 2, 100])
def test_results_keep_their_order(count, ahead):
    assert list(in_order(str, prefetched(range(count)), ahead)) == list(map(str, range(count)))


def test_an_error_reaches_the_caller_and_stops_the_work():
    begun = []
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda x: begun.append(x) or 1 / (x - 5), range(1000), 3))
    assert max(begun) <= 8


def test_deferred_work_waits_to_be_asked_and_is_done_once():
    done = []
    wanted, dropped = Deferred(lambda: done.append(1) or "found"), Deferred(done.append, 2)
    assert not done
    dropped.cancel()
    on_every_core(Deferred.attempt, [wanted, dropped] * 5, 3)
    assert (wanted.result(), done) == ("found", [1])


def test_two_tasks_run_at_the_same_time():
    meeting = threading.Barrier(2, timeout=60)
    other = Task(meeting.wait)
    assert {meeting.wait(), other.result()} == {0, 1}


def test_tasks_may_wait_for_others_when_every_thread_is_busy():
    meeting = threading.Barrier(THREADS, timeout=60)

    def work(number):
        meeting.wait()
        return sum(in_order(abs, range(-number, 0)))

    assert list(in_order(work, range(THREADS), THREADS)) == [
        sum(range(k + 1)) for k in range(THREADS)
    ]


def test_a_task_has_the_jax_settings_of_its_maker():
    meeting, device = threading.Barrier(2, timeout=60), jax.devices()[0]

    def settings():
        meeting.wait()
        return jax.enable_x64.value, jax.default_device.value

    with jax.enable_x64(True), jax.default_device(device):
        task = Task(settings)
    meeting.wait()
    assert task.result() == (True, device)


@pytest.mark.parametrize("threads", [1, 3, 50])
def test_every_core_takes_each_item_once_and_none_after_an_error(threads):
    assert on_every_core(str, iter(range(100)), threads) == list(map(str, range(100)))
    with pytest.raises(ZeroDivisionError):
        on_every_core(lambda x: 1 / (x - 5), itertools.count(), threads)
