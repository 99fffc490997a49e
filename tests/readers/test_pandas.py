"""Pandas objects as prices and forecasts read as the files with the same rows do."""

import datetime

import numpy as np
import pandas as pd
import pytest

import hydro_opt as ho
from hydro_opt.api.inputs import read_inputs
from hydro_opt.workers.worker import Worker
from tests.inp.support import CASES

BASE = CASES / "base.inp"
STARTS, STEPS = (0, 7, 16, 20), (0.9, 1.125, 1.3, 0.8)
HOURLY = np.repeat(STEPS, np.diff((*STARTS, 24)))
DAY = pd.date_range("2026-01-15", periods=24, freq="h")
FORMS = {
    "24 values": pd.Series(HOURLY),
    "96 values": pd.Series(HOURLY.repeat(4)),
    "hours": pd.Series(STEPS, STARTS),
    "seconds": pd.Series(HOURLY, np.arange(24) * 3600),
    "text": pd.Series(STEPS, [f"{hour}:00" for hour in STARTS]),
    "times of day": pd.Series(STEPS, [datetime.time(hour) for hour in STARTS]),
    "timedeltas": pd.Series(HOURLY, pd.to_timedelta(range(24), "h")),
    "dates": pd.Series(HOURLY, DAY, dtype="Float64"),
    "dates in a zone": pd.Series(HOURLY, DAY.tz_localize("Asia/Kolkata")),
    "periods": pd.Series(HOURLY, DAY.to_period("h")),
    "intervals": pd.Series(HOURLY, pd.interval_range(DAY[0], periods=24, freq="h")),
    "a bare frame": pd.DataFrame(HOURLY),
}


@pytest.fixture(scope="module")
def inputs():
    with Worker() as worker:
        yield lambda tariff=None, study=None, **given: read_inputs(
            BASE, study, tariff, given, worker
        )


def hourly_prices(found):
    prices = found.study.problem.billing.prices["P1"]
    return [prices.at(hour * 3600) for hour in range(24)]


def demand_factors(found, usual):
    (ours,), (own,) = (each.model.network.node("J2").demands for each in (found, usual))
    times = found.model.network.times
    return [
        ours.base * ours.pattern.at(time, times) / (own.base * own.pattern.at(time, times))
        for time in range(0, 86400, 3600)
    ]


@pytest.mark.parametrize("given", FORMS.values(), ids=FORMS)
def test_any_index_of_times_serves_for_prices_and_for_a_forecast(inputs, given):
    before = given.copy()
    assert hourly_prices(inputs(given)) == list(HOURLY)
    assert demand_factors(inputs(forecast=given), inputs()) == pytest.approx(HOURLY)
    assert given.equals(before)


def test_names_and_options_say_what_they_say_in_a_file(inputs):
    assert hourly_prices(inputs(pd.Series(HOURLY * 1000, name="EUR/MWh"))) == list(HOURLY)
    areas = pd.DataFrame({"valid": DAY, "DE": HOURLY * 2, "FR": HOURLY}).iloc[::-1]
    found = inputs(areas, tariff_area="FR")
    assert hourly_prices(found) == list(HOURLY)
    assert "from the tariff table (2026-01-15, column 'FR'" in found.study.tariff_echo
    other = inputs(areas.assign(FR=HOURLY / 2), tariff_area="FR")
    assert found.model.checksums[-1].role == "tariff"
    assert found.model.checksums[-1].sha256 != other.model.checksums[-1].sha256


@pytest.mark.parametrize("date", ["2026-03-29", "2026-07-15", "2026-10-25"])
@pytest.mark.parametrize("zone", ["UTC", "Europe/Paris", "America/New_York"])
def test_a_zone_is_converted_to_the_models(inputs, date, zone):
    first = pd.Timestamp(date) - pd.Timedelta(days=1)
    index = pd.date_range(first, periods=80, freq="h", tz="Europe/Paris")
    prices = pd.Series(HOURLY[index.hour], index.tz_convert(zone))
    study = ho.Study(tariff={"time_zone": "Europe/Paris"})
    assert hourly_prices(inputs(prices, study, date=date)) == list(HOURLY)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (pd.Series([], dtype=float), "The tariff table is empty"),
        (pd.Series(HOURLY[:7]), "The tariff table has 7 values and no times"),
        (pd.Series([np.nan, *HOURLY[1:]], DAY), "no price from 2026-01-15 00:00"),
        (list(HOURLY), "tariff must be a path, a pandas Series or a DataFrame, not a list"),
    ],
)
def test_prices_that_cannot_be_placed_are_refused(inputs, given, said):
    with pytest.raises(ho.InputError, match=said):
        inputs(given)


def test_a_batch_takes_its_days_from_a_series():
    index = pd.date_range("2026-01-15", periods=48, freq="h", tz="Europe/Paris")
    prices = pd.Series([*HOURLY, *(HOURLY / 2)], index)
    forecast = pd.Series(HOURLY)
    table = ho.batch(BASE, tariff=prices, forecast=forecast, work_limit=500, workers=1).table
    first = ho.validate(BASE, tariff=prices[:24], forecast=forecast, workers=1).cost
    assert list(table["date"]) == ["2026-01-15", "2026-01-16"]
    assert list(table["baseline_cost"]) == pytest.approx([first, first / 2])
