"""Where a network stands when its horizon begins, if that is not where its model begins."""

from collections.abc import Mapping
from dataclasses import dataclass

from hydro_opt.study.past import Past


@dataclass(frozen=True)
class Situation:
    """The horizon begins `elapsed` seconds after the model's own start.

    `levels` has every tank's, in metres. `links` has every pump, and every other link that a
    control, a rule or the schedule switches; `settings` has the speed or setting, in SI, of those
    that have one. The user gave the `measured` tanks and the `reported` links. The rest are taken
    from `estimate`, which names a run in a few words, such as "the previous schedule".
    """

    elapsed: int
    levels: Mapping[str, float]
    links: Mapping[str, Past]
    settings: Mapping[str, float]
    measured: frozenset[str] = frozenset()
    reported: frozenset[str] = frozenset()
    estimate: str = ""
    out_of_service: tuple[str, ...] = ()
