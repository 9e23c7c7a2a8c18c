"""The derivatives of a solve.

Its state is an origin, plus the response to the residual there. The origin has the boundary values
and, of whatever nothing decides, the means of the state before.
"""

from collections.abc import Collection, Sequence

import numpy as np
from firedrake import Function

from firedrake_biot.simulation.adjoint.graph import Explicit, Graph, Results, Vectors, add_to
from firedrake_biot.simulation.adjoint.rules import Quantity
from firedrake_biot.simulation.stepping.equations import Equations


class Implicit:
    """The `Derivative` of the three fields of a state that some prepared equations hold for.

    Parameters
    ----------
    boundary
        The boundary values of each field, with zeros at the other coefficients.
    before
        The fields of the state before.
    """

    def __init__(
        self,
        graph: Graph,
        equations: Equations,
        residual: Quantity,
        boundary: Sequence[Quantity],
        before: Sequence[Function],
    ) -> None:
        self._equations, self._comm = equations, equations.state.comm
        self._residual, self._boundary = Explicit(graph, [residual]), Explicit(graph, boundary)
        self._now, self._before = equations.state.subfunctions, before
        self._sizes = [len(field.dat.data_ro) for field in self._now]
        self._modes, means = equations.undecided()
        self._means = np.linalg.solve(self._comm.allreduce(means @ self._modes.T), means)

    def push(self, changes: Vectors) -> Results:
        moved = self._boundary.push(changes)
        start = self._joined([changes.get(field) for field in self._before])
        origin = self._decided(self._joined(moved)) + start - self._decided(start)
        if len(self._modes) or any(each is not None for each in moved):
            changes = changes | self._of_state(origin)
        (forces,) = self._residual.push(changes)
        if forces is None:
            return self._split(origin)
        return self._split(origin - self._decided(self._equations.respond(forces, self._jacobian)))

    def pull(self, weights: Results, wanted: Collection[Function]) -> Vectors:
        weight = self._joined(weights)
        needs_origin = len(self._modes) or self._boundary.follows(wanted)
        asked = [*wanted, *self._now] if needs_origin else wanted
        found = self._residual.pull([self._multiplier(weight)], asked)
        if needs_origin:
            on_origin = weight + self._take_state(found)
            on_boundary = self._decided_weight(on_origin)
            for field, term in self._boundary.pull(self._split(on_boundary), wanted).items():
                add_to(found, field, term)
            for field, term in zip(self._before, self._split(on_origin - on_boundary), strict=True):
                add_to(found, field, term if len(self._modes) and field in wanted else None)
        return found

    def pull_twice(
        self, weights: Results, seconds: Results, changes: Vectors, wanted: Collection[Function]
    ) -> Vectors:
        """`changes` must have those of the state too."""
        weight = self._joined(weights)
        multiplier = [self._multiplier(weight)]
        found = self._residual.pull_twice(multiplier, [None], changes, [*wanted, *self._now])
        terms = [self.pull(self._split(self._joined(seconds) + self._take_state(found)), wanted)]
        if self._boundary.follows(wanted):
            on_origin = weight + self._take_state(self._residual.pull(multiplier, self._now))
            on_boundary = self._split(self._decided_weight(on_origin))
            terms.append(self._boundary.pull_twice(on_boundary, [None] * 3, changes, wanted))
        for field, term in (item for each in terms for item in each.items()):
            add_to(found, field, term)
        return found

    def _multiplier(self, weight: np.ndarray) -> np.ndarray:
        """The weight on the residual that stands for one on the state."""
        equations, forces = self._equations, -self._decided_weight(weight)
        if equations.kind != "steady" or equations.problem.medium.laws is not None:
            return equations.respond(forces, self._transposed_jacobian)
        # A steady flow drives the solid and not the reverse, so the transpose takes them in turn.
        on_solid = self._joined([self._split(forces)[0], None, None])
        solid = self._split(equations.respond(on_solid, self._jacobian))[0]
        pulled = self._residual.pull([self._joined([solid, None, None])], self._now[1:])
        left = forces - on_solid - self._take_state(pulled)
        return self._joined([solid, *self._split(equations.respond(left, self._jacobian))[1:]])

    def _jacobian(self, change: np.ndarray) -> np.ndarray:
        (image,) = self._residual.push(self._of_state(change))
        assert image is not None
        return image

    def _transposed_jacobian(self, weight: np.ndarray) -> np.ndarray:
        return self._decided_weight(self._take_state(self._residual.pull([weight], self._now)))

    def _decided(self, change: np.ndarray) -> np.ndarray:
        """A change, less the modes that give it its means."""
        return change - self._comm.allreduce(self._means @ change) @ self._modes

    def _decided_weight(self, weight: np.ndarray) -> np.ndarray:
        """The transpose of `_decided`."""
        return weight - self._comm.allreduce(self._modes @ weight) @ self._means

    def _joined(self, parts: Results) -> np.ndarray:
        pairs = zip(parts, self._sizes, strict=True)
        return np.concatenate([np.zeros(size) if part is None else part for part, size in pairs])

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self._sizes)[:-1])

    def _of_state(self, values: np.ndarray) -> Vectors:
        return dict(zip(self._now, self._split(values), strict=True))

    def _take_state(self, vectors: Vectors) -> np.ndarray:
        return self._joined([vectors.pop(field, None) for field in self._now])
