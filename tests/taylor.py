"""Controls, and Taylor tests by them."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, pause_annotation

NOISE = 3e-10  # of a functional: some tens of times what solves to 1e-12 leave in it


class Controls(dict):
    """Functions by name, which it makes."""

    def __init__(self, mesh):
        self.mesh, self.random = mesh, np.random.default_rng(mesh.comm.rank)

    def number(self, name, value):
        self[name] = fd.Function(fd.FunctionSpace(self.mesh, "R", 0), val=float(value))
        return self[name]

    def field(self, name, value, family="DG", degree=0):
        shape = np.shape(value)
        kind = [fd.FunctionSpace, fd.VectorFunctionSpace][len(shape)]
        self[name] = field = fd.Function(kind(self.mesh, family, degree))
        field.dat.data[:] = value * self.random.uniform(0.9, 1.1, field.dat.data.shape)
        return field


def check(functional, controls, order, each=True, size=1e-2):
    """Check the orders of the remainders, along each control in turn or along all at once."""
    pause_annotation()
    start = [each.copy(deepcopy=True) for each in controls.values()]
    reduced = ReducedFunctional(functional, list(map(Control, controls.values())))
    value = reduced(start)
    assert value == pytest.approx(functional, rel=1e-8)
    gradient, found = reduced.derivative(), {}

    def remainders(directions, terms, step):
        moved = [a._ad_add(b._ad_mul(step)) for a, b in zip(start, directions, strict=True)]
        series = np.cumsum([term * step**power for power, term in enumerate(terms, 1)])
        return abs(float(reduced(moved)) - value - series)

    for chosen in controls if each else ["all"]:
        sizes = [size * (chosen in (name, "all")) for name in controls]
        directions = list(map(_direction, start, sizes))
        slope = _along(gradient, directions)
        terms = [slope]
        if order == 2:
            some = {
                name: each for name, each, s in zip(controls, directions, sizes, strict=True) if s
            }
            part = ReducedFunctional(functional, [Control(controls[name]) for name in some])
            reduced(start), part.derivative()
            assert part.tlm(list(some.values())) == pytest.approx(slope, rel=1e-6)
            terms.append(_along(part.hessian(list(some.values())), some.values()) / 2)
        for step in (1, 4, 16, 64):  # a weak control needs a long one to rise above the noise
            far, near = (remainders(directions, terms, each) for each in (step, step / 2))
            if near[-1] > NOISE * abs(value):
                break
        found[chosen] = np.log2(far / near)
    reduced(start)
    least = [1.9, 2.9][:order]
    assert all((orders > least).all() for orders in found.values()), found


def _direction(control, size):
    direction = control.copy(deepcopy=True)
    random, data = np.random.default_rng(control.comm.rank), direction.dat.data
    data *= size * (
        1 if control.ufl_element().family() == "Real" else random.uniform(0.2, 1.5, data.shape)
    )
    return direction


def _along(duals, directions):
    return float(sum(a._ad_dot(b) for a, b in zip(duals, directions, strict=True)))
