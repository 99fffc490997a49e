"""The proofs of infeasibility where outflow depends on pressure, against live EPANET runs."""

import pytest

from tests.valves.support import place

# Pipe 1 passes 31.4 L/s at 1 m/s.
MAIN = {"reservoirs": "R 60", "pipes": "1 R A 1000 200 120;2 A B 100 300 120"}


@pytest.mark.parametrize("min_pressure", [25, 60.5])
def test_an_emitter_under_suction_is_a_source_of_flow_and_of_head(tmp_path, min_pressure):
    """Pipe 1 cannot pass the 40 L/s, nor the reservoir give 60.5 m. The emitter makes up both."""
    sections = {
        "junctions": "A 0 0;B 0 40;Hill 75 0",
        "reservoirs": "R 60",
        "pipes": "1 R A 1000 200 120;2 A B 10 200 120;3 A B 100 200 120;4 Hill A 10 400 120",
        "emitters": "Hill 15",
    }
    result = place(tmp_path, sections, 1, min_pressure=min_pressure, max_velocity=0.8)
    assert result.accepted and list(result.valves.index) == ["2"]


@pytest.mark.parametrize(
    "sections",
    [
        {"junctions": "A 0 0;B 0 25", "emitters": "B 2"},
        {"junctions": "A 0 0;B 0 35", "options": "DEMAND MODEL PDA;REQUIRED PRESSURE 20"},
        {"junctions": "A 0 0;B 0 35", "leakage": "2 50 0"},
    ],
    ids=["emitter", "pressure-driven", "leakage"],
)
def test_the_least_outflow_at_the_minimum_pressure_must_pass(tmp_path, sections):
    record = place(tmp_path, MAIN | sections, 1, max_velocity=1).to_dict()
    assert record["status"] == "impossible"
    assert "behind pipe 1 draw 35 LPS" in record["explanation"]["proofs"][0]


@pytest.mark.parametrize("sections", [{"emitters": "B 1.25"}, {"leakage": "2 400 0"}])
def test_no_proof_is_given_where_a_valve_can_cut_the_outflow_enough(tmp_path, sections):
    result = place(tmp_path, MAIN | sections | {"junctions": "A 0 0;B 0 25"}, 1, max_velocity=1)
    assert [found.element for found in result.outcome.baseline.violations] == ["1"]
    assert result.accepted
