"""The element matrices of a form that has no closed form, from Firedrake's own kernels."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.petsc import PETSc
from firedrake.tsfc_interface import (
    compile_form,
    extract_firedrake_constants,
    gather_integer_subdomain_ids,
)
from mpi4py import MPI
from pyop2 import op2
from ufl.algorithms.analysis import has_type

from firedrake_biot.errors import InputError
from firedrake_biot.model.forms import FormLabel
from firedrake_biot.model.law import Coefficients
from firedrake_biot.model.spaces import mesh_of
from firedrake_biot.model.values import ChangeDetector, variables
from firedrake_biot.solvers.operator.layout import Layout, hash_rows

_SOLID, _FLUID, _PRESSURE = range(3)
_SHAPE_BITS = 44  # of a cell's edges: rounding to these removes little but the coordinates' noise
_OFF_ROUND = 1.37  # keeps the usual lengths, such as 1/8, away from a change of that rounding


class ElementMatrices:
    """The kernels' `Matrices`, in a layout's unknowns. Fill the owned cells, then `share` them."""

    def __init__(self, layout: Layout) -> None:
        self._layout, members = layout, layout.kernels.declared.records["Matrices"].parameters
        self.solids, self.drags, self.couplings = (
            np.empty((layout.cell_count, *members[name].shape))
            for name in ("solids", "drags", "couplings")
        )
        self._describe()

    def _describe(self) -> None:
        self.record = self._layout.kernels.record(
            "Matrices", solids=self.solids, drags=self.drags, couplings=self.couplings
        )

    def share(self) -> None:
        """Extend the tables to the cells of the halo."""
        tables = self.solids, self.drags, self.couplings
        self.solids, self.drags, self.couplings = map(self._layout.with_halo, tables)
        self._describe()

    @cached_property
    def keys(self) -> np.ndarray:
        """A hash of each cell, equal where the matrices agree to about single precision."""
        dim, rng = self._layout.dim, np.random.default_rng(0)
        at_vertices = dim * (dim + 1)
        # Entries that are rounding noise must not count, so hash random sums. Each has one unit:
        # the count of facets among an entry's two unknowns sets that.
        facets = (np.array(np.tril_indices(at_vertices + dim + 1)) >= at_vertices).sum(axis=0)
        solid = self.solids @ ((facets[:, None] == range(3)) * rng.uniform(1, 2, (len(facets), 3)))
        drag = self.drags @ rng.uniform(1, 2, (self.drags.shape[1], 2))
        is_facet = np.arange(self.couplings.shape[1]) >= at_vertices
        weights = rng.uniform(1, 2, len(is_facet))
        on_facets, on_vertices = (self.couplings @ (weights * [is_facet, ~is_facet]).T).T
        areas = self._layout.measures / self._layout.volumes ** (1 / dim)
        sums = np.column_stack([solid, drag, on_facets + on_vertices / areas])
        return hash_rows(sums.view(np.uint64) >> np.uint64(30))


class FormMatrices:
    """Keeps the element matrices of a label's integrals up to date.

    Attributes
    ----------
    matrices
        Another object after each change. They serve every dt.
    guide
        The true storage, and an isotropic material near the true one, as `Medium.arrays` has them.
    """

    def __init__(self, label: FormLabel) -> None:
        self._form = form = ufl.Form(label.integrals)
        self._medium = label.medium
        self._space = form.arguments()[0].function_space()
        self._mesh = mesh_of(self._space)
        if any(each.integral_type() != "cell" for each in label.integrals):
            raise InputError("A law can have only cell integrals. Add others to the form.")
        self._kernels = compile_form(form, "form")
        # dt is a factor of the fluid's blocks. Anywhere else, it is a value like any other.
        elsewhere = {
            each
            for block, kernel in self._kernels
            if _FLUID not in block
            for each in (*self._constants(kernel), *self._coefficients(kernel))
        }
        terms = [integral.integrand() for integral in label.integrals]
        self._detector = ChangeDetector(terms, self._mesh.comm, variables([label.dt]) - elsewhere)
        self._is_current = self._has_fluid = False

    def update(self, layout: Layout, dt: float, is_stale: bool) -> bool:
        """Assemble again if anything has changed, or if `is_stale`, and say whether it did."""
        is_stale |= self._detector.changed() or (dt > 0 and not self._has_fluid)
        if self._is_current and not is_stale:
            return False
        self._is_current = False
        self._store(layout, dt)
        self._is_current, self._has_fluid = True, dt > 0
        return True

    @PETSc.Log.EventDecorator("BiotElements")
    def _store(self, layout: Layout, dt: float) -> None:
        comm, stored = layout.comm, ElementMatrices(layout)
        self._models = self._find_models()
        solids, drags = self._block(_SOLID, _SOLID), self._block(_FLUID, _FLUID)
        rows = np.hstack([self._block(_PRESSURE, field)[:, 0] for field in (_SOLID, _FLUID)])
        columns = np.hstack([self._block(field, _PRESSURE)[..., 0] for field in (_SOLID, _FLUID)])
        capacities = -self._block(_PRESSURE, _PRESSURE).ravel()
        if dt == 0:  # nothing flows, and any drag will do
            drags = drags + np.eye(layout.dim + 1)
        skew_count = layout.kernels.store_matrices(
            stored=stored.record,
            dofs=layout.dofs[: layout.cell_count],
            basis=layout.basis,
            corners=layout.corners,
            solids=solids,
            drags=drags,
            rows=rows,
            columns=columns,
            dt=dt or 1.0,
        )
        tables = stored.solids, stored.drags, stored.couplings, capacities
        if not np.isfinite(comm.allreduce(sum(table.sum() for table in tables))):
            raise InputError("The law is NaN or infinite in some cells. Check its coefficients.")
        if skew_count := comm.allreduce(skew_count):
            raise InputError(
                f"The law is not symmetric in {skew_count} cells. Its stress and its fluid content "
                "must be the derivatives of one energy."
            )
        for block in {(_SOLID, _FLUID), (_FLUID, _SOLID)} & {block for block, _ in self._kernels}:
            if comm.allreduce(bool(self._block(*block).any()), MPI.LOR):
                raise InputError("A law cannot couple the displacement to the Darcy velocity.")
        stored.share()
        storage = layout.with_halo(capacities) / layout.measures
        self.matrices, self.guide = stored, self._guide(storage[: self._mesh.cell_set.total_size])

    def _guide(self, storage: np.ndarray) -> Coefficients:
        """Raise alpha to give the swelling of a tensor, which also shears the solid."""
        medium, near = self._medium, self._medium.arrays()
        if medium.properties["biot_coefficient"].ufl_shape:
            size = medium.geometry.strain_size
            tensors = medium.biot_tensors(np.arange(len(storage)))[:, :size, :size]
            mean = np.einsum("cii->c", tensors) / size
            shearing = ((tensors - mean[:, None, None] * np.eye(size)) ** 2).sum(axis=(1, 2))
            bulk = near.lame + 2 * near.shear / size
            near = near._replace(alpha=np.sqrt(mean**2 + shearing * bulk / (2 * near.shear)))
        return near._replace(storage=storage)

    def _find_models(self) -> np.ndarray | None:
        """For each owned cell the first with its shape and data, if that saves assembling it."""
        form, coordinates = self._form, self._mesh.coordinates
        is_tagged = any(each.subdomain_id() != "everywhere" for each in form.integrals())
        if is_tagged or has_type(form, ufl.SpatialCoordinate):
            return None
        fields = [part for each in form.coefficients() for part in each.subfunctions]
        corners, *data = (
            each.dat.data_ro_with_halos[each.cell_node_map().values]
            for each in (coordinates, *fields)
            if not isinstance(each.dat, op2.Global)
        )
        edges = corners[:, 1:] - corners[:, :1]
        longest = abs(edges).max(axis=(1, 2), keepdims=True)
        unit = 2.0 ** np.floor(np.log2(_OFF_ROUND * longest) - _SHAPE_BITS)
        tables = [np.rint(edges / unit) * unit + 0.0, *data]
        rows = np.hstack([each.reshape(len(each), np.prod(each.shape[1:])) for each in tables])
        records = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
        _, first, kind = np.unique(records, return_index=True, return_inverse=True)
        return first[kind] if self._mesh.comm.allreduce(len(kind) - 2 * len(first)) > 0 else None

    def _block(self, test: int, trial: int) -> np.ndarray:
        """The matrix of two fields in each owned cell, in Firedrake's basis."""
        mesh = self._mesh
        kernels = [each for each in self._kernels if each.indices == (test, trial)]
        tagged = gather_integer_subdomain_ids(kernels)
        shape = tuple(self._space[field].cell_node_map().arity for field in (test, trial))
        values = op2.Dat(op2.DataSet(mesh.cell_set, shape), dtype=float)
        for _, kernel in kernels:
            for subdomain in kernel.subdomain_id:
                cells = mesh.measure_set("cell", subdomain, tagged[kernel.domain_number])
                if self._models is not None:
                    cells = op2.Subset(mesh.cell_set, self._models)
                op2.parloop(kernel.kernel, cells, values(op2.INC), *self._inputs(kernel))
        matrices = values.data_ro.reshape(-1, *shape)
        return matrices if self._models is None else matrices[self._models]

    def _inputs(self, kernel: Any) -> Iterator[Any]:
        """What a kernel of TSFC reads, as the arguments of a parallel loop."""
        sources: dict[str, Iterator[Constant | Function]] = {
            "CoordinatesKernelArg": iter([self._mesh.coordinates]),
            "CoefficientKernelArg": iter(self._coefficients(kernel)),
            "ConstantKernelArg": iter(self._constants(kernel)),
        }
        for argument in kernel.arguments[1:]:
            kind = type(argument).__name__
            value = self._mesh.cell_sizes if kind == "CellSizesKernelArg" else next(sources[kind])
            if isinstance(value.dat, op2.Global):
                yield value.dat(op2.READ)
            else:
                yield value.dat(op2.READ, value.cell_node_map())

    def _constants(self, kernel: Any) -> list[Constant]:
        constants = extract_firedrake_constants(self._form)
        return [constants[number] for number in kernel.constant_numbers]

    def _coefficients(self, kernel: Any) -> list[Function]:
        fields = self._form.coefficients()
        return [
            fields[number].subfunctions[part] if len(fields[number].dat) > 1 else fields[number]
            for number, parts in kernel.coefficient_numbers
            for part in parts
        ]
