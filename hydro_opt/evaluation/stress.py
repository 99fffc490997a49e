"""What a schedule does when demand is not as forecast, or when a pump fails. Amounts are in SI."""

from dataclasses import dataclass

from hydro_opt.problem.violations import Violation


@dataclass(frozen=True)
class MissedLimit:
    """A limit that is missed in `count` of the draws. The rest describes the worst of them."""

    kind: str
    element: str | None
    count: int
    time: int
    amount: float
    message: str


@dataclass(frozen=True)
class DemandDraws:
    """Replays with every demand off by at most the share `error`, drawn from `seed`.

    `weaknesses` has the most frequent first. The costs are of the draws that describe a real
    network, and None if none does.
    """

    error: float
    seed: int
    draws: int
    passed: int
    weaknesses: tuple[MissedLimit, ...]
    lowest_cost: float | None
    mean_cost: float | None
    highest_cost: float | None


@dataclass(frozen=True)
class PumpFailure:
    """A replay with one pump off throughout, and no other change.

    `ran` is whether the pump runs at all without the failure. `holds_until` is the second at which
    a limit is first missed, or None if none is. That limit is the first of `violations`, each of
    which describes its worst miss.
    """

    pump: str
    ran: bool
    violations: tuple[Violation, ...]
    holds_until: int | None


@dataclass(frozen=True)
class Robustness:
    """The stress tests that were asked for. They do not bear on the verdict."""

    demand: DemandDraws | None
    pump_failures: tuple[PumpFailure, ...]
