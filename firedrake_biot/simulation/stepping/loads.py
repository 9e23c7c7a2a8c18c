"""The loads of a step, assembled term by term.

In 3D one kernel for their sum would take half a minute to compile, for every new combination of
terms. A term's own kernel serves every problem, and runs only when its data have changed.
"""

from collections.abc import Iterable, Sequence

import ufl
from firedrake import Cofunction, assemble

from firedrake_biot.model.edges import EdgedData
from firedrake_biot.model.spaces import Space, mesh_of
from firedrake_biot.model.values import ChangeDetector


class _Term:
    """A linear form, which does without the fits of its `edged` data while no edge cuts a cell."""

    def __init__(self, Z: Space, form: ufl.Form, edged: Sequence[EdgedData]) -> None:
        self._edged = [each for each in edged if each.fit in form.coefficients()]
        values = {each.integrand: each.value for each in self._edged}
        self._form, self._uncut = form, ufl.replace(form, values) if values else form
        data = [mesh_of(Z).coordinates, *(integral.integrand() for integral in form.integrals())]
        self._detector, self._assembled = ChangeDetector(data, Z.comm), Cofunction(Z.dual())

    def assembled(self) -> Cofunction:
        form = self._form if any(each.cuts_anywhere for each in self._edged) else self._uncut
        self._detector.follow(lambda: assemble(form, tensor=self._assembled))
        return self._assembled


class Loads:
    """The sum of some linear forms on `Z`, which `update` writes into `total`."""

    def __init__(self, Z: Space, terms: Iterable[ufl.Form], edged: Sequence[EdgedData]) -> None:
        self.total, self._terms = Cofunction(Z.dual()), [_Term(Z, term, edged) for term in terms]

    def update(self) -> None:
        """Follow the present data."""
        self.total.zero()
        for term in self._terms:
            for total, part in zip(self.total.dat, term.assembled().dat, strict=True):
                total.data[:] += part.data_ro
