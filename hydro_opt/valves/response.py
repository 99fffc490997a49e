"""Newton's method on the loop flows, for many steady states at once.

With Z the loops, h(Q) the losses and u the heads that valves take out on top of those,

    Q = Q0 + Z x,        Z'(h(Q) + u) = the differences between the fixed heads.

One factorisation of Z' h'(Q) Z gives both the Newton step and the response to each u.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats
from hydro_opt.valves.district import District
from hydro_opt.valves.forest import Forest

_DENSE_UP_TO = 120


@dataclass(frozen=True)
class Response:
    """Heads and flows by element, by state and by term.

    The first term is the value after a Newton step. Each other is its change per metre of one u.
    """

    heads: Floats
    flows: Floats

    def combined(self, terms: Floats) -> Self:
        """Return new terms, each a sum of these. `terms` is by state, old term and new term."""
        heads, flows = (
            (table.swapaxes(0, 1) @ terms).swapaxes(0, 1) for table in (self.heads, self.flows)
        )
        return type(self)(heads, flows)


class Loops:
    """The hydraulics of a district. Any number of threads may use it at once."""

    def __init__(self, district: District) -> None:
        self.district, self.forest = district, Forest(district)
        self._carried = self.forest.carried(district.demands)
        self._source_heads = district.heads[self.forest.root]
        self._member_sizes = abs(self.forest.members).T.tocsr()
        self._pairs = None
        loops = self.forest.chain_loops
        if 0 < loops.shape[1] <= _DENSE_UP_TO:
            ones = np.ones((1, loops.shape[1]))
            self._pairs = sparse.csr_array(sparse.kron(loops, ones) * sparse.kron(ones, loops)).T

    def respond(self, steps: Indices, chord_flows: Floats, links: Indices, u: Floats) -> Response:
        """Linearise some states. The arguments have a row for each, and `u` acts along `links`."""
        forest, district = self.forest, self.district
        states, terms = np.arange(len(steps))[:, None], np.arange(1, links.shape[1] + 1)
        flows = self._carried[:, steps] + forest.members @ (forest.chain_loops @ chord_flows.T)
        losses, slopes = district.laws.losses(flows, steps)
        shape = len(flows), len(steps), len(terms) + 1
        by_term = np.zeros(shape)
        np.add.at(losses, (links, states), u)
        by_term[:, :, 0], by_term[links, states, terms] = losses, 1.0
        all_losses = by_term.reshape(len(flows), -1)

        sources = self._source_heads[:, steps]
        unspent = -(forest.chain_loops.T @ (forest.members.T @ all_losses))
        unspent = unspent.reshape(len(forest.chords), *shape[1:])
        chord_ends = district.start[forest.chords], district.end[forest.chords]
        unspent[:, :, 0] += sources[chord_ends[0]] - sources[chord_ends[1]]
        gains = forest.members @ (forest.chain_loops @ self._solve(slopes, unspent))
        gains = gains.reshape(shape)
        all_losses += (slopes[:, :, None] * gains).reshape(len(flows), -1)
        heads = -forest.drops(all_losses).reshape(-1, *shape[1:])
        heads[:, :, 0] += sources
        gains[:, :, 0] += flows
        return Response(heads, gains)

    def _solve(self, slopes: Floats, unspent: Floats) -> Floats:
        """Return the changes in the loop flows, with states and terms along one axis."""
        count, states, terms = unspent.shape
        by_chain, loops = self._member_sizes @ slopes, self.forest.chain_loops
        changes = np.zeros((states, count, terms))
        if self._pairs is not None:
            matrices = (self._pairs @ by_chain).T.reshape(states, count, count)
            matrices[:, np.arange(count), np.arange(count)] *= 1 + 1e-13  # for closed links' sake
            changes[:] = np.linalg.solve(matrices, unspent.swapaxes(0, 1))
        elif count:
            for state in range(states):
                matrix = sparse.csc_array(loops.T @ (loops * by_chain[:, [state]]))
                matrix.setdiag(matrix.diagonal() * (1 + 1e-13))
                factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
                changes[state] = factors.solve(unspent[:, state])
        return changes.swapaxes(0, 1).reshape(count, states * terms)
