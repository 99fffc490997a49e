"""Files that were once misread or refused, each with the model that it came with."""

from pathlib import Path

import pytest

import hydro_opt as ho

SAMPLES = Path(__file__).parents[1] / "data" / "tables"


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("band_names_as_hours", 78.65),
        ("month_columns_as_hours", 61.70),
        ("several_windows_in_a_cell", 336.12),
    ],
)
def test_the_cost_of_todays_operation(name, cost):
    result = ho.validate(SAMPLES / "village.inp", tariff=SAMPLES / f"{name}.csv")
    assert result.cost == pytest.approx(cost, abs=0.005)


def test_pumps_of_any_name_come_back_from_a_result(tmp_path):
    model, names = tmp_path / "odd.inp", ["#1", "12:30", "closed", "time", "Time", "7"]
    pumps = "".join(f"{name} WELL A HEAD PC\n" for name in names)
    text = (SAMPLES / "village.inp").read_text().replace("[CURVES]", f"{pumps}[CURVES]")
    model.write_text(text)
    runs = "".join(f"{hour}:00,{hour}:40,{name}\n" for hour, name in enumerate(names))
    (tmp_path / "runs.csv").write_text(f"start,end,link\n{runs}")
    first = ho.validate(model, tmp_path / "runs.csv")
    again = ho.validate(model, first.schedule)
    assert again.schedule.equals(first.schedule)
    assert again.cost == first.cost
    assert first.schedule.loc[3600, "12:30"] == 1
