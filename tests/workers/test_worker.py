"""One worker: when it is kept warm, and how its log reaches the parent."""

import logging
import os
import threading

import psutil
import pytest

from hydro_opt.errors import EngineError
from hydro_opt.workers.pool import WorkerPool
from hydro_opt.workers.worker import Worker, kept_warm
from tests.workers import tasks
from tests.workers.tasks import LOGGER


def test_only_an_idle_worker_is_kept_warm():
    def used(then=lambda worker: None):
        with Worker("test") as worker:
            process = worker.call(os.getpid, timeout=60)
            then(worker)
        return process

    with kept_warm():
        first = used()
        assert used(lambda worker: worker.start(tasks.echo)) == first
        second = used()
        assert second != first
    assert not psutil.pid_exists(second)


def own(caplog):
    return [record for record in caplog.records if record.name == LOGGER]


def test_records_arrive_from_a_worker_and_from_its_worker_with_their_names(caplog):
    caplog.set_level(logging.INFO, LOGGER)
    with Worker() as worker:
        worker.call(tasks.log_here_and_below, timeout=60)
    assert [(record.processName, record.getMessage()) for record in own(caplog)] == [
        (worker.name, "100% of <cannot be pickled>"),
        (f"{worker.name}.1", "100% of <cannot be pickled>"),
    ]
    assert {record.funcName for record in own(caplog)} == {"log_at_two_levels"}


def test_a_worker_makes_no_record_below_the_parents_level_even_if_it_was_kept_warm(caplog):
    def made():
        with Worker() as worker:
            return worker.call(tasks.log_at_two_levels, timeout=60)

    with kept_warm():
        assert made() == 0
        with caplog.at_level(logging.DEBUG, "hydro_opt"):
            assert made() == 2
            with caplog.at_level(logging.INFO, LOGGER):
                assert made() == 1
            assert made() == 2
        assert made() == 0
    assert len(own(caplog)) == 5


def test_an_unexpected_error_and_a_crash_are_logged(caplog):
    with Worker() as worker:
        with pytest.raises(RuntimeError, match="ZeroDivisionError"):
            worker.call(divmod, 1, 0, timeout=60)
        with pytest.raises(EngineError):
            worker.call(os._exit, 9, timeout=60)
    error, crash = caplog.records
    assert (error.levelname, error.processName) == ("ERROR", worker.name)
    assert "Traceback" in error.exc_text and "ZeroDivisionError" in error.exc_text
    assert crash.getMessage() == f"{worker.name} crashed (exit status 9)."


@pytest.mark.parametrize("error", [ValueError, SystemExit])
def test_a_filter_that_raises_costs_no_message(caplog, monkeypatch, error):
    def faulty(record):
        raise error

    caplog.set_level(logging.INFO, LOGGER)
    monkeypatch.setattr(logging.getLogger(LOGGER), "filters", [faulty])
    with Worker() as worker:
        assert worker.call(tasks.log_at_two_levels, timeout=60) == 1


def test_records_from_another_thread_garble_no_message():
    with WorkerPool() as pool:
        pool.start(tasks.send_while_logging, 50)
        values = []
        while pool.running:
            values += [message.value for message in pool.poll()]
    assert values == [*(bytes([number]) * 100_000 for number in range(50)), None]


def test_records_are_no_sign_of_life(monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(logging.getLogger(LOGGER), "filters", [lambda record: heard.set()])
    with WorkerPool(timeout=0.2) as pool:
        pool.start(tasks.log_for_ever)
        assert heard.wait(60)
        with pytest.raises(EngineError, match="no answer"):
            pool.receive(60)
