"""The pool's three uses, with real processes, and the deadline that bounds it."""

import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pytest

from hydro_opt.errors import EngineError, InputError
from hydro_opt.workers import deadline as deadline_module
from hydro_opt.workers import pool as pool_module
from hydro_opt.workers.deadline import BudgetExhausted, Deadline
from hydro_opt.workers.pool import OverdueError, PoolClosedError, WorkerPool
from hydro_opt.workers.worker import Worker
from tests.batches.support import gone, wait_for
from tests.workers import tasks

pytestmark = pytest.mark.platform

LONG = {"timeout": 600, "time_limit": 600}


@pytest.fixture(autouse=True)
def _no_process_is_left():
    others = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= others


def test_each_workers_messages_come_in_order_and_end_with_its_return():
    with WorkerPool() as pool:
        heard = {pool.start(tasks.count, most): [] for most in (200, 3)}
        while pool.running:
            for worker, kind, value in pool.poll():
                heard[worker].append(value if kind == "number" else kind)
        assert pool.active == () and pool.receive(600) is None
    assert list(heard.values()) == [[*range(200), "return"], [*range(3), "return"]]


def test_a_worker_that_fails_is_dropped_and_the_others_go_on():
    with WorkerPool() as pool:
        crashing, refusing, sound = (pool.start(tasks.echo) for _ in range(3))
        pool.send(crashing, "crash")
        with pytest.raises(EngineError, match=r"crashed \(exit status 9\)"):
            pool.receive(600)
        pool.send(refusing, "refuse", "Bad input.")
        with pytest.raises(InputError, match="Bad input"):
            pool.receive(600)
        assert pool.active == (sound,) and crashing.closed and refusing.closed
        pool.broadcast("stop", 7)
        assert pool.receive(600) == (sound, "return", 7)


def test_silence_is_a_hang_unless_the_worker_waits_for_a_message():
    with WorkerPool(timeout=0.05) as pool:
        waiting, silent = pool.start(tasks.echo), pool.start(tasks.echo)
        pool.suspend_timeout(waiting)
        assert not pool.all_waiting
        with pytest.raises(EngineError, match="no answer"):
            pool.receive(600)
        assert silent.closed and pool.all_waiting
        assert pool.receive(0.1) is None
        pool.broadcast("go on")
        assert not pool.all_waiting
        with pytest.raises(EngineError, match="no answer"):
            while pool.running:
                pool.receive(600)
        assert not pool.running


def test_time_spent_suspended_is_not_silence(monkeypatch):
    clock = SimpleNamespace(monotonic=time.monotonic)
    monkeypatch.setattr(pool_module, "time", clock)
    with WorkerPool(timeout=600) as pool:
        pool.start(tasks.echo)
        clock.monotonic = lambda: time.monotonic() + 3600
        monkeypatch.setattr(deadline_module, "time", clock)
        assert pool.receive(0) is None and pool.running


def test_after_the_deadline_what_was_sent_can_still_be_received():
    with WorkerPool(deadline=Deadline(time.monotonic())) as pool:
        worker = pool.start(tasks.count, 1)
        assert not pool.running and pool.active == (worker,)
        assert pool.receive(600) == (worker, "number", 0)


def test_answers_come_in_order_and_a_crash_costs_one_job():
    jobs = [*range(5), -1, *range(5, 30)]
    with WorkerPool(timeout=600) as pool:
        answers = list(pool.map(tasks.square_unless_negative, jobs, workers=2))
    assert isinstance(answers.pop(5), EngineError)
    assert answers == [number**2 for number in range(30)]


def test_a_job_that_hangs_is_given_up_and_the_next_is_answered(monkeypatch):
    receive, timeouts = Worker.receive, iter([0])
    monkeypatch.setattr(Worker, "receive", lambda self, most: receive(self, next(timeouts, most)))
    with WorkerPool(timeout=600) as pool:
        hung, answered = pool.map(time.sleep, [86_400, 0], workers=1)
    assert isinstance(hung, EngineError)
    assert answered is None


def test_a_worker_runs_the_next_job_too_unless_it_may_not_or_has_died():
    with WorkerPool() as pool:
        first = pool.run(tasks.own_process, None, **LONG)
        assert pool.run(tasks.own_process, None, reuse=False, **LONG) == first
        second = psutil.Process(pool.run(tasks.own_process, None, **LONG))
        assert second.pid != first
        second.kill()
        wait_for(lambda: gone([second]))
        (idle,) = pool._idle
        idle._child.channel.listener.join()
        assert pool.run(tasks.own_process, None, **LONG) not in (first, second.pid)


def test_a_short_job_is_answered_before_a_long_one_which_closing_unwinds(tmp_path, monkeypatch):
    monkeypatch.setattr(pool_module, "_GRACE", 600)
    with ThreadPoolExecutor(1) as threads, WorkerPool() as pool:
        endless = threads.submit(pool.run, tasks.beat_for_ever, str(tmp_path), **LONG)
        wait_for((tmp_path / "begun").exists)
        assert pool.run(tasks.own_process, None, **LONG) and not endless.done()
    assert isinstance(endless.exception(), PoolClosedError)
    assert (tmp_path / "unwound").exists()
    with pytest.raises(PoolClosedError):
        pool.run(tasks.own_process, None, **LONG)


def test_a_job_that_lives_but_never_ends_is_given_up(tmp_path):
    with WorkerPool() as pool, pytest.raises(OverdueError):
        pool.run(tasks.beat_for_ever, str(tmp_path), timeout=600, time_limit=0.1)


def test_a_deadline_and_its_shares(monkeypatch):
    monkeypatch.setattr(deadline_module, "time", SimpleNamespace(monotonic=lambda: 100.0))
    assert Deadline(140.0).share(0.25) == Deadline(110.0)
    assert Deadline(140.0).extended(2).seconds_left == 42
    assert Deadline(90.0).share(0.5).seconds_left == 0
    never = Deadline().share(0.5).extended(-1000)
    assert (never.seconds_left, never.over, never.check()) == (None, False, None)
    with pytest.raises(BudgetExhausted):
        Deadline(100.0).check()
