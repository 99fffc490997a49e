"""Refinement of switch times and settings by successive linear models of EPANET's runs.

A method that has a schedule of its own calls `repair_and_refine`:

    plan = encode_periods(evaluator, edges, on, settings)  # or encoding.from_schedule
    best = repair_and_refine(evaluator, plan, Random(seed))
    violations = context.propose(to_schedule(best.plan, problem))

A search that refines many schedules keeps one `Refiner`, and calls its `refine` for each.
"""

from hydro_opt.scheduling.refinement.trust_region import Refiner, repair_and_refine

__all__ = ["Refiner", "repair_and_refine"]
