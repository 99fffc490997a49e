"""The links that shut, or hold a head or a flow, by themselves: check valves, pumps and valves.

Each takes out a head u of its own. It is open (u = 0), holds its setting, or is shut (Q = 0).
"""

from collections.abc import Collection

import numpy as np

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats
from hydro_opt.valves.district import District
from hydro_opt.valves.laws import CLOSED_SLOPE
from hydro_opt.valves.response import Response

OPEN, HOLDING, SHUT = range(3)
_MOST_REVIEWS = 8
_HEAD_NOISE, _FLOW_NOISE = 1e-5, 1e-7
# A valve that cannot change the head or flow that it holds would otherwise have no equation.
_GIVE = 1e-8


class Regulators:
    """A district's regulators, but for those whose links are `taken` over as sites."""

    def __init__(self, district: District, taken: Collection[str]) -> None:
        free = [link.id not in taken for link in district.laws.links]
        self.links = np.flatnonzero(district.laws.regulating & np.array(free, dtype=bool))
        self._laws = district.laws.of_links(self.links)
        self._start, self._end = district.start[self.links], district.end[self.links]

    def settle(
        self, response: Response, steps: Indices, u: Floats, regimes: Indices
    ) -> tuple[Floats, Indices]:
        """Return how their u change in the response's other terms, and their regimes.

        The response's last terms are the regulators'. The changes are by state, regulator and term.
        """
        count, one_way = len(self.links), self._laws.one_way[:, steps].T
        flows, excess = response.flows[self.links].swapaxes(0, 1), self._excess(response, steps)
        holds = np.isfinite(excess[:, :, 0])
        own = np.zeros_like(flows)
        own[:, :, 0], own[:, :, -count:] = u, np.eye(count)
        equations = own, np.nan_to_num(excess, neginf=0) - _GIVE * own, flows - own / CLOSED_SLOPE
        for _ in range(_MOST_REVIEWS):
            rows = np.choose(regimes[:, :, None], equations)
            changes = -np.linalg.solve(rows[:, :, -count:], rows[:, :, :-count])
            taken, flow, over = (
                table[:, :, 0] + (table[:, :, -count:] @ changes[:, :, :1])[:, :, 0]
                for table in (own, flows, excess)
            )
            wanted = np.select(
                [
                    (regimes != SHUT) & one_way & (flow < -_FLOW_NOISE),
                    (regimes == OPEN) & (over > _HEAD_NOISE),
                    (regimes == HOLDING) & (taken < -_HEAD_NOISE),
                    (regimes == SHUT) & (taken > _HEAD_NOISE) & (over < -_HEAD_NOISE),
                ],
                [SHUT, HOLDING, OPEN, np.where(holds, HOLDING, OPEN)],
                regimes,
            )
            if (wanted == regimes).all():
                break
            regimes = wanted
        return np.asarray(changes, float), regimes

    def _excess(self, response: Response, steps: Indices) -> Floats:
        """Return by how much each is beyond its setting. That is minus infinity if it has none."""
        laws = self._laws
        reduces, sustains = laws.reduces[:, steps], laws.sustains[:, steps]
        capacity, held = laws.capacity[:, steps], laws.held[:, steps]
        excess = np.select(
            [reduces[:, :, None], sustains[:, :, None]],
            [response.heads[self._end], -response.heads[self._start]],
            response.flows[self.links],
        )
        excess[:, :, 0] -= np.select([reduces, sustains], [held, -held], capacity)
        return excess.swapaxes(0, 1)
