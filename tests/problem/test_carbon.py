"""Carbon is reported beside today's, and at a price it is minimised."""

import json
from dataclasses import dataclass, replace

import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.cli.main import app
from hydro_opt.files.study_file import load_problem
from hydro_opt.problem.outputs import Rates
from hydro_opt.problem.problem import Constraint, CostTerm
from hydro_opt.scheduling.registry import choose
from tests.acceptance.support import BASE, validate

# The night, when the base model's energy is cheap, is dirty.
DIRTY_NIGHT = [0.9] * 7 + [0.1] * 15 + [0.9] * 2


def by_the_second(result, intensity_at):
    power = result.pump_power.sum(axis=1)
    times = [round(t.total_seconds()) if hasattr(t, "total_seconds") else t for t in power.index]
    held = zip(times, times[1:], power, strict=False)
    return sum(kw / 3600 * intensity_at(t) for start, end, kw in held for t in range(start, end))


def test_without_an_intensity_there_is_no_figure():
    result = validate()
    assert result.carbon_kg is None
    assert result.to_dict()["carbon_kg"] is None


def test_one_intensity_multiplies_the_energy_and_costs_nothing():
    plain, result = validate(), validate(carbon={"intensity": 0.25})
    assert result.carbon_kg == pytest.approx(0.25 * plain.energy_kwh)
    assert result.cost == plain.cost


def test_a_file_in_grams_counts_each_second_at_its_own_intensity(tmp_path):
    (tmp_path / "grid.csv").write_text(
        "time,price,Carbon intensity (gCO2/kWh)\n00:00,0.1,400\n02:30,0.2,100\n21:10,0.1,250\n"
    )
    (tmp_path / "study.toml").write_text('[carbon]\nintensity = "grid.csv"\nprice = 50\n')
    result = ho.validate(BASE, study=tmp_path / "study.toml", workers=1)
    kg = by_the_second(result, lambda t: 0.4 if t < 9000 else 0.1 if t < 76200 else 0.25)
    assert result.carbon_kg == pytest.approx(kg)
    assert result.cost == pytest.approx(result.energy_cost + 0.05 * kg)
    assert "carbon intensity" in [each["role"] for each in result.to_dict()["inputs"]]


@pytest.mark.parametrize("method", ["auto", "flow"])
def test_a_price_moves_the_pumping_to_clean_hours(method):
    def best(price):
        study = ho.Study(carbon={"intensity": DIRTY_NIGHT, "price": price})
        return ho.schedule(BASE, study, method=method, work_limit=20_000, workers=1)

    free, priced = best(0), best(1000)
    assert priced.carbon_kg == pytest.approx(0.1 * priced.energy_kwh, rel=0.02)
    assert free.carbon_kg > 5 * priced.carbon_kg
    assert priced.energy_cost > free.energy_cost
    assert priced.cost < free.energy_cost + free.carbon_kg


def test_the_summary_and_the_report_show_it_beside_todays(tmp_path):
    (study := tmp_path / "study.toml").write_text("[carbon]\nintensity = 0.2\nprice = 80\n")
    arguments = ["--study", str(study), "--work-limit", "5000", "--out", str(tmp_path / "out")]
    output = " ".join(CliRunner().invoke(app, ["schedule", str(BASE), *arguments]).output.split())
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    ours, today = record["carbon_kg"], record["baseline"]["carbon_kg"]
    assert today == pytest.approx(0.2 * record["baseline"]["energy_kwh"])
    assert f"Carbon {ours:.1f} kg; today {today:.1f} kg" in output
    assert f"carbon cost {0.08 * ours:.2f}" in output
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Carbon (kg)", f"{ours:.1f}", f"{today:.1f}"))


def test_a_batch_takes_each_days_intensity_from_a_file_beside_the_study(tmp_path):
    rows = (f"2026-01-0{day} {h:02d}:00,{100 * day}\n" for day in (1, 2) for h in range(24))
    (tmp_path / "grid.csv").write_text("time,gCO2/kWh\n" + "".join(rows))
    (study := tmp_path / "study.toml").write_text('[carbon]\nintensity = "grid.csv"\n')
    days = [{"network": BASE, "study": study, "date": f"2026-01-0{day}"} for day in (1, 2)]
    ho.batch(days, work_limit=2000, workers=1, out=tmp_path / "out")
    records = [json.loads(p.read_text()) for p in (tmp_path / "out").rglob("result.json")]
    found = sorted(each["carbon_kg"] / each["energy_kwh"] for each in records)
    assert found == pytest.approx([0.1, 0.2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"intensity": 230}, "230 is too large for a carbon intensity in kg/kWh"),
        ({"intensity": -0.1}, "cannot be negative"),
        ({"intensity": [0.2] * 23}, "needs 24 values"),
        ({"intensity": "230 g/kWh"}, "without quotes"),
        ({"intensity": 1, "unit": "EUR"}, "not a unit of carbon intensity"),
        ({"intensity": "nowhere.csv"}, "nowhere.csv"),
        ({"price": 80}, "needs carbon.intensity"),
    ],
)
def test_what_would_be_a_guess_is_refused(keys, message):
    with pytest.raises(ho.InputError, match=message):
        validate(carbon=keys)


@dataclass(frozen=True)
class Wear(CostTerm):
    name, title = "wear", "wear of bearings"

    def cost(self, run, problem):
        return 0.0

    def as_rates(self, problem):
        return Rates(per_start={"P1": 1.0})


class Noise(Constraint):
    kind, title = "pumps.noise", "Pumps are quiet at night"

    def check(self, run, problem, timed, found):
        pass


def test_a_published_method_refuses_by_name_what_it_does_not_know():
    problem = load_problem(validate().outcome.problem.network).problem
    further = replace(
        problem,
        constraints=(*problem.constraints, Noise()),
        cost_terms=(*problem.cost_terms, Wear()),
    )
    choose("auto", None, {}).check(further)
    for method in ("minlp", "hybrid", "benders", "nlp", "convex", "flow"):
        choose(method, None, {}).check(problem)
        with pytest.raises(ho.InputError) as refusal:
            choose(method, None, {}).check(further)
        assert str(refusal.value).splitlines() == [
            f"The method {method} cannot represent pumps.noise.",
            f"The method {method} cannot represent the wear of bearings.",
            "Use the method auto.",
        ]
