"""A search that has evaluated nothing says so, and never that nothing cheaper was found."""

import pytest

import hydro_opt as ho
from hydro_opt.errors import EngineError
from hydro_opt.scheduling.auto import search as auto
from hydro_opt.workers.pool import WorkerPool
from hydro_opt.workers.worker import kept_warm
from tests.acceptance.support import BASE
from tests.sizing.support import CATALOGUE, looped, saved
from tests.workers import tasks

FREE = ho.Study(tanks={"final": "free"})
ONE = {"workers": 1, "work_limit": 1000}
COMMANDS = {
    "schedule": lambda _: ho.schedule(BASE, FREE, **ONE),
    "nlp": lambda _: ho.schedule(BASE, FREE, method="nlp", **ONE),
    "set-points": lambda _: ho.set_points("demo", **ONE),
    "place-valves": lambda _: ho.place_valves(BASE, 1, **ONE),
    "size-pipes": lambda folder: ho.size_pipes(
        saved(folder, "net.inp", looped(0)), saved(folder, "sizes.csv", CATALOGUE), **ONE
    ),
}


@pytest.fixture(autouse=True, scope="module")
def _warm_workers():
    with kept_warm():
        yield


def said(result):
    return " ".join(result.warnings).lower()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_search_whose_workers_hang_says_that_it_evaluated_nothing(command, tmp_path, monkeypatch):
    def hung(pool, *_, **__):
        pool._silence.clear()
        raise EngineError("The EPANET library gave no answer in 90 s.")

    start = WorkerPool.start
    monkeypatch.setattr(WorkerPool, "start", lambda pool, *_: start(pool, tasks.echo))
    monkeypatch.setattr(WorkerPool, "receive", hung)
    if command == "size-pipes":  # it asks again, for what the other workers have sent
        monkeypatch.setattr(
            WorkerPool, "receive", lambda pool, _: hung(pool) if pool.active else None
        )
    warnings = said(COMMANDS[command](tmp_path))
    assert "the search evaluated no " in warnings and "cheaper" not in warnings


def test_evaluating_only_todays_schedule_is_no_search(monkeypatch):
    monkeypatch.setattr(auto, "_take_part", tasks.report_only_the_start)
    result = ho.schedule("demo", **ONE)
    assert result.accepted and result.cost == pytest.approx(293.41, abs=0.02)
    assert "the search evaluated no schedule" in said(result) and "cheaper" not in said(result)


def test_a_search_that_cannot_beat_its_start_is_still_a_search():
    study = ho.Study(tanks={"final": "free"}, tariff={"hourly": [0.0] * 24})
    warnings = said(ho.schedule(BASE, study, workers=1, work_limit=4000))
    assert "nothing cheaper" in warnings and "evaluated no" not in warnings


def test_a_sizing_that_cannot_beat_the_largest_pipes_is_still_a_search(tmp_path):
    one_size = "\n".join(CATALOGUE.splitlines()[:1] + CATALOGUE.splitlines()[-1:])
    files = saved(tmp_path, "net.inp", looped(0)), saved(tmp_path, "sizes.csv", one_size)
    result = ho.size_pipes(*files, **ONE)
    assert result.accepted and "evaluated no" not in said(result)
