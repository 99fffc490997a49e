"""What a method can take, so that anything else is refused by name before it starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.problem.outputs import Rates
from hydro_opt.problem.phrases import some
from hydro_opt.problem.problem import Constraint, Problem


@dataclass(frozen=True)
class Support:
    """The kinds of limit and the names of the cost terms that a method keeps and minimises.

    With None for `constraints` it takes any: one that its own loop cannot see is checked in the
    replay of each promising candidate. With None for `cost_terms` it takes any that has rates.
    """

    constraints: frozenset[str] | None = None
    cost_terms: frozenset[str] | None = None

    def without(self, *constraints: Constraint) -> "Support":
        """Return the same support, less some of the constraints that it lists."""
        kinds = frozenset(self.constraints or ()) - {each.kind for each in constraints}
        return replace(self, constraints=kinds)

    def lacks(self, problem: Problem) -> Iterator[str]:
        """Name each limit and cost term of a problem that the method cannot represent."""
        for each in problem.constraints:
            listed = self.constraints is None or each.kind in self.constraints
            if each.in_study and not listed and each.applies(problem):
                elements = each.limits(problem) or [b.element for b in each.as_bounds(problem)]
                yield each.kind + (f" at {each.noun} {some(elements)}" if elements else "")
        for term in problem.with_one_energy_price.cost_terms:
            rates = term.as_rates(problem)
            listed = self.cost_terms is None or term.name in self.cost_terms
            if rates is None or (not listed and rates != Rates()):
                yield f"the {term.title}"

    def check(self, problem: Problem, method: str, advice: str) -> None:
        """Raise `InputError` if a problem has anything that the method cannot represent."""
        if lines := [f"The method {method} cannot represent {x}." for x in self.lacks(problem)]:
            raise InputError("\n".join([*lines, advice]))
