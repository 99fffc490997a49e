"""The benchmark cases: network, study, published record, target and time limit."""

from dataclasses import dataclass
from pathlib import Path

STUDIES = Path(__file__).resolve().parent / "studies"
BASELINE_SECONDS = 45.0
_CENTS = 0.01


@dataclass(frozen=True)
class Case:
    """A benchmark. `scale` turns the model's own costs into those of the literature."""

    name: str
    network: str
    study_name: str
    time_limit: float
    target: float | None = None
    published: float | None = None
    scale: float = 1.0

    @property
    def study(self) -> Path:
        """The study file."""
        return STUDIES / f"{self.study_name}.toml"

    @property
    def baseline_limit(self) -> float:
        """The baseline's time, which is never less than ours."""
        return max(BASELINE_SECONDS, self.time_limit)

    def meets_target(self, cost: float | None) -> bool:
        """Whether a run's cost, None if it was not accepted, is good enough."""
        return cost is not None and (self.target is None or cost <= self.target)


def _anytown(variant: str, time_limit: float, target: float, published: float | None) -> Case:
    name = f"anytown_modified_{variant}"
    return Case(name, "anytown_modified", name, time_limit, target, published, _CENTS)


# AT(M)'s published costs are the optima of Souza et al. 2026. That of van Zyl is the best of 25
# runs in the data of López-Ibáñez's 2009 thesis: a mark, not a proven record.
CASES = {
    case.name: case
    for case in (
        _anytown("1", 20, target=3900.26, published=3900.25),
        _anytown("2", 20, target=3606.84, published=3606.83),
        _anytown("3", 20, target=3575.55, published=3575.54),
        _anytown("free", 45, target=3320, published=None),
        Case("van_zyl", "van_zyl", "van_zyl", 15, target=325.1, published=325.14),
        Case("net3", "net3", "net3", 15, target=177.6),
        Case("richmond_skeleton", "richmond_skeleton", "richmond", 45, target=11690),
        Case("c_town", "c_town", "c_town", 45, target=490),
        Case("net6", "net6", "net6", 240, target=5098),
        Case("richmond_standard", "richmond_standard", "richmond_standard", 120),
    )
}
