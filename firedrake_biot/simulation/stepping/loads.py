"""The loads of a step, assembled term by term.

In 3D one kernel for their sum would take half a minute to compile, for every new combination of
terms. A term's own kernel serves every problem, and runs only when its data have changed.
"""

from collections.abc import Iterable

import ufl
from firedrake import Cofunction, assemble

from firedrake_biot.model.spaces import Space, mesh_of
from firedrake_biot.model.values import ChangeDetector


class Loads:
    """The sum of some linear forms on `Z`, which `update` writes into `total`."""

    def __init__(self, Z: Space, terms: Iterable[ufl.Form]) -> None:
        self.total, mesh = Cofunction(Z.dual()), mesh_of(Z)
        self._terms = []
        for term in terms:
            data = [mesh.coordinates, *(integral.integrand() for integral in term.integrals())]
            self._terms.append((term, ChangeDetector(data, Z.comm), Cofunction(Z.dual())))

    def update(self) -> None:
        """Follow the present data."""
        self.total.zero()
        for term, detector, assembled in self._terms:
            try:
                if detector.changed():
                    assemble(term, tensor=assembled)
            except BaseException:
                detector.forget()
                raise
            for total, part in zip(self.total.dat, assembled.dat, strict=True):
                total.data[:] += part.data_ro
