"""How a model and its study are read for a fortnight: timers, prices, weekends and scenarios."""

import datetime

import numpy as np
import pytest

from hydro_opt.errors import InputError
from hydro_opt.evaluation.scenarios import scenario_text
from hydro_opt.level_control import long_run
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.scenario import DailyDemand, Scenario
from tests.inp.support import BASE, OLD_CONTROLS, changed, extended, in_force, run
from tests.level_control.support import BY_GRAVITY, CHEAP_WEEKENDS, record, with_times

THURSDAY = datetime.datetime(2026, 1, 1)
HOURS = np.arange(14 * 24)


def with_timers(*timers, days=1, text=BASE):
    lines = "".join(f"LINK P1 {state} AT TIME {time}\n" for state, time in timers)
    return changed((OLD_CONTROLS, lines), ("Duration 24:00", f"Duration {24 * days}"), text=text)


def states_by_hour(inp, days, link="P1"):
    solves = record(inp, days, links=(link,))
    halves = np.arange(HOUR // 2, days * DAY, HOUR)
    return [solves.states[link][at] for at in solves.times.searchsorted(halves, "right") - 1]


NIGHTLY = ("CLOSED", 7), ("OPEN", 20)
DAILY_TIMERS = {
    "plain": BASE,
    "from the evening": with_times("Start Clocktime 9:30 pm"),
    "ends closed": with_timers(("CLOSED", 13)),
    "starts closed": extended("[STATUS]\nP1 CLOSED", with_timers(("OPEN", 11))),
    "own speed": changed(("HEAD HC", "HEAD HC SPEED 0.95"), text=with_timers(*NIGHTLY)),
    "the later of two wins": with_timers(("OPEN", 7), *NIGHTLY),
    "out of order": with_timers(*NIGHTLY[::-1]),
    "one at the end": with_timers(("CLOSED", 13), ("OPEN", 24)),
    "a day and a half": with_timers(*NIGHTLY, ("CLOSED", 31), days=1.5),
    "a first state": with_timers(("OPEN", 0), *NIGHTLY, ("CLOSED", 31), ("OPEN", 44), days=2),
    "read a second early": with_timers(
        ("CLOSED", "1:05"), ("OPEN", 9), ("CLOSED", "25:05"), ("OPEN", 33), days=2
    ),
}


@pytest.mark.parametrize("name", DAILY_TIMERS)
def test_daily_timers_repeat_for_any_duration(fortnights, name):
    model = fortnights.read(DAILY_TIMERS[name]).model
    assert states_by_hour(model.inp, 30) == 30 * states_by_hour(DAILY_TIMERS[name], 1)
    assert "The model's timers are taken to repeat every day, for P1." in model.notes


def test_timers_that_differ_by_day_repeat_with_the_models_duration(fortnights):
    text = with_timers(*NIGHTLY, ("CLOSED", 40), ("OPEN", 45), ("CLOSED", 60), days=3)
    model = fortnights.read(text).model
    assert states_by_hour(model.inp, 14) == (5 * states_by_hour(text, 3))[: 14 * 24]
    assert "The model's timers are taken to repeat every 3 days, for P1." in model.notes


def test_a_valve_returns_to_its_first_setting_each_day(fortnights):
    text = changed(("LINK V1", ";"), ("[TIMES]", "LINK V1 5 AT TIME 9\n[TIMES]"), text=BY_GRAVITY)
    assert states_by_hour(fortnights.read(text).model.inp, 3, "V1") == 3 * ([40] * 9 + [5] * 15)


def test_a_link_that_also_goes_by_level_gets_no_timer_that_it_did_not_have(fortnights):
    text = changed(("OPEN AT TIME 20", "OPEN IF NODE T1 BELOW 2"))
    controls = [line for line in in_force(fortnights.read(text).model.inp) if "LINK" in line]
    assert controls == ["LINK P1 CLOSED AT CLOCKTIME 7:00", "LINK P1 OPEN IF NODE T1 BELOW 2"]


@pytest.mark.parametrize("text", [with_timers(("CLOSED", 0)), with_timers(*NIGHTLY, days=14)])
def test_a_first_state_or_a_whole_fortnight_of_timers_stays(fortnights, text):
    model = fortnights.read(text).model
    assert (model.inp, model.notes) == (text.encode(), ())


def test_rules_by_elapsed_time_get_a_note(fortnights):
    text = extended("[RULES]\nRULE 1\nIF SYSTEM TIME = 5\nTHEN PUMP P1 STATUS IS CLOSED")
    assert "do not repeat after its own duration" in " ".join(fortnights.read(text).model.notes)


def market(folder, days, price=lambda hour: 50 + hour):
    times = (THURSDAY + datetime.timedelta(hours=hour) for hour in range(24 * days))
    rows = [f"{time:%Y-%m-%d %H:%M},{price(hour)}" for hour, time in enumerate(times)]
    path = folder / "prices.csv"
    path.write_text("\n".join(["Time,Price (EUR/MWh)", *rows]))
    return path


def hourly_prices(study):
    return 1000 * study.problem.billing.prices["P1"].at(HOURS * HOUR)


@pytest.mark.parametrize(("days", "clock"), [(1, 0), (1, 7), (7, 0), (7, 7), (365, 7)])
def test_a_market_file_begins_on_its_first_day_and_repeats(fortnights, tmp_path, days, clock):
    found = fortnights.read(with_times(f"Start Clocktime {clock}:00"), market(tmp_path, days))
    assert hourly_prices(found) == pytest.approx(50 + (HOURS + clock) % (24 * days))
    assert (found.first_weekday, found.study.moment.date) == (3, THURSDAY.date())


def test_a_date_chooses_the_fortnight_of_a_long_file(fortnights, tmp_path):
    found = fortnights.read(prices=market(tmp_path, 60), horizon={"date": "2026-02-01"})
    assert hourly_prices(found) == pytest.approx(50 + 31 * 24 + HOURS)
    assert found.first_weekday == 6


def test_one_pumps_own_file_gives_the_first_day(fortnights, tmp_path):
    found = fortnights.read(tariff={"id": {"P1": {"file": market(tmp_path, 60)}}})
    assert hourly_prices(found) == pytest.approx(50 + HOURS)
    assert found.first_weekday == 3


def test_a_gap_in_the_second_week_is_not_hidden(fortnights, tmp_path):
    path = market(tmp_path, 30, lambda hour: "" if hour == 200 else 50)
    with pytest.raises(InputError, match=r"prices\.csv"):
        fortnights.read(prices=path)


def test_an_assumed_monday_is_not_shown_as_a_date(fortnights, tmp_path):
    path = tmp_path / "week.csv"
    path.write_text("Days,From,To,Price\nMon-Fri,00:00,24:00,0.2\nSat-Sun,00:00,24:00,0.1\n")
    for found in (fortnights.read(prices=path), fortnights.read(tariff=CHEAP_WEEKENDS)):
        assert (found.first_weekday, found.study.moment.date) == (0, None)
        assert hourly_prices(found)[4 * 24 + 12] > hourly_prices(found)[5 * 24 + 12]
        assert "2024" not in found.study.tariff_echo
        assert "from," not in found.study.tariff_echo


@pytest.mark.parametrize(
    ("tariff", "differ"),
    [({}, False), ({"price": 0.1}, False), ({"price": 0.7}, False), (CHEAP_WEEKENDS, True)],
)
def test_weekends_get_a_table_if_the_tariff_has_other_prices_then(fortnights, tariff, differ):
    assert fortnights.read(tariff=tariff).weekends_differ == differ


@pytest.mark.parametrize(("discount", "differ"), [(0, False), (60, True)])
def test_noise_in_market_prices_is_no_reason_for_a_weekend_table(
    fortnights, tmp_path, discount, differ
):
    noise = np.random.default_rng(0).integers(10, size=len(HOURS))

    def price(hour):
        return 80 + 3 * (hour % 24) + noise[hour] - discount * ((3 + hour // 24) % 7 >= 5)

    assert fortnights.read(prices=market(tmp_path, 14, price)).weekends_differ == differ


def test_a_profile_goes_by_the_clock_and_the_kind_of_day(fortnights):
    text = with_times("Start Clocktime 9 pm")
    found = fortnights.read(text, tariff=CHEAP_WEEKENDS, horizon={"date": "2026-01-02"})
    prices = found.problem.billing.prices["P1"]
    weekdays, weekends = (
        long_run.price_profile(prices, found.problem, found.first_weekday, days).tolist()
        for days in ("weekdays", "weekends")
    )
    assert (weekdays, weekends) == ([0.08] * 28 + [0.25] * 68, [0.08] * 96)


def test_keys_for_one_day_are_noted_as_unused(fortnights):
    found = fortnights.read(tanks={"final": 4}, demand={"band": 0.05})
    assert (found.problem.tanks["T1"].final, found.problem.scenarios) == (None, ())
    assert "tanks.final and demand.band had no effect" in " ".join(found.study.notes)


def hourly_demand(inp):
    steps = run(inp)
    return steps.demands[steps.times.searchsorted(HOURS * HOUR), 1]


@pytest.mark.parametrize("times", ["", "Pattern Start 7:00", "Pattern Timestep 0:30"])
def test_a_draw_scales_each_day_and_each_hour_within_its_errors(fortnights, times):
    inp = fortnights.read(with_times(times)).model.inp.replace(b"Duration 24", b"Duration 336")
    draw = long_run.drawn_days(0.1, (1, 2), "a draw")
    ratios = hourly_demand(scenario_text(inp, Scenario((draw,)))) / hourly_demand(inp)
    hourly = ratios / np.repeat(draw.factors, 24) - 1
    assert 0.07 < np.abs(np.array(draw.factors) - 1).max() <= 0.1
    assert 0.045 < np.abs(hourly).max() <= 0.05 + 1e-6


def test_a_later_first_day_shifts_the_patterns(fortnights):
    text = changed(("TOU 1 1", "DEM 2\nTOU 1 1"), ("Duration 24", "Duration 336")).encode()
    later = scenario_text(text, Scenario((DailyDemand("", (1.0,), first_day=3),)))
    assert hourly_demand(later)[:-72] == pytest.approx(hourly_demand(text)[72:])


def test_tanks_start_half_full_but_above_a_high_reserve(fortnights):
    for reserve, level in ((0.1, 3.25), (0.6, 4.35), (0.9, 5.725)):
        found = fortnights.read(tanks={"reserve": reserve})
        start = Scenario((long_run.starting_at(long_run.LOW_START, found.problem),))
        assert record(scenario_text(found.model.inp, start)).levels[0] == pytest.approx(level)
