"""A study's keys, checked without a network."""

import datetime
import pickle

import pytest

from hydro_opt.errors import InputError
from hydro_opt.study.schema import Study


@pytest.mark.parametrize(
    ("text", "minutes"),
    [("24h", 1440), ("90 min", 90), ("1h30", 90), ("7d", 10080), ("1:30", 90), ("1.5 Hours", 90)],
)
def test_durations(text, minutes):
    assert Study(horizon={"duration": text}).horizon.duration == datetime.timedelta(minutes=minutes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pump": {}}, "pump: unknown key. Did you mean 'pumps'"),
        ({"pumps": {"max_start": 1}}, "Did you mean 'max_starts'"),
        ({"pumps": {"reserve": 0.1}}, r"belongs under \[tanks\]"),
        ({"pumps": {"P1": {"max_starts": 1}}}, r"\[pumps.id.P1\]"),
        ({"pumps": {"id": {"1": {"2": {}}}}}, r'\[pumps.id."1.2"\]'),
        ({"pumps": 3}, "must be a table"),
        ({"pumps": {"max_starts": True}}, "whole number"),
        ({"pumps": {"max_starts": 2.5}}, "whole number"),
        ({"pumps": {"max_starts": 10**400}}, "whole number"),
        ({"pumps": {"min_on": 30}}, "with its unit"),
        ({"pumps": {"speed": [1.0, 0.7]}}, "relative speed"),
        ({"pumps": {"speed": 85}}, "relative speed"),
        ({"pumps": {"unavailable": ["8:00"]}}, "window of clock time"),
        ({"pumps": {"scheduled": "no"}}, "true or false"),
        ({"horizon": {"duration": "32d"}}, "at most 31 days"),
        ({"horizon": {"duration": "0h"}}, "longer than 0"),
        ({"horizon": {"duration": "1h", "switch_every": "2h"}}, "longer than the horizon"),
        ({"horizon": {"date": "01/02/2026"}}, "year first"),
        ({"tanks": {"reserve": 10}}, "share"),
        ({"tanks": {"final": "inital"}}, "Did you mean 'initial'"),
        ({"pressure": {"min": float("nan")}}, "must be a number"),
        ({"pressure": {"min": "1,200 kPa"}}, "decimals or thousands"),
        ({"tariff": {"hourly": [1] * 23}}, "needs 24 prices"),
        ({"tariff": {"price": 1, "file": "a.csv"}}, "Keep one"),
        ({"tariff": {"unit": "furlongs/kWh"}}, "a unit such as"),
        ({"tariff": {"time_zone": "Mars"}}, "a time zone"),
        ({"tariff": {"bands": [{"hours": "0:00-8:00"}]}}, r"bands\[1\].price: is missing"),
        ({"tariff": {"bands": [{"hours": "0:00-23:00", "price": 1}]}}, "no band covers 23:00-24"),
        (
            {"tariff": {"bands": [{"price": 1}, {"price": 2, "days": "sun", "hours": "8-9"}]}},
            "two bands cover 08:00-09:00 on Sunday",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        Study(**keys)
    with pytest.raises(InputError, match=message):
        Study.model_validate(keys)


def test_a_study_is_frozen_and_survives_copying():
    study = Study(pumps={"min_on": "1h", "id": {10: {"speed": 0.9}}}, pressure={"min": "30 m"})
    with pytest.raises(ValueError, match="frozen"):
        study.pumps.max_starts = 1
    assert study.pumps.id["10"].speed == (0.9, 0.9)
    assert Study(**study.model_dump(exclude_unset=True)) == study
    assert pickle.loads(pickle.dumps(study)) == study
