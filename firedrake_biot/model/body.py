"""The part of a problem that its conditions may rely on."""

import numpy as np
import ufl
from firedrake import MeshGeometry
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.model.cells import Facets
from firedrake_biot.model.dirichlet import Tags
from firedrake_biot.model.drag import DRAGS, CellDrag
from firedrake_biot.model.geometry import Geometry, resized
from firedrake_biot.model.medium import Materials, Medium
from firedrake_biot.model.values import (
    FixedAttributes,
    Value,
    as_data,
    as_expression,
    as_numbers,
    check_on_mesh,
)


class Body(FixedAttributes):
    """A mesh with its materials, their weight and their stress at rest. See `BiotProblem`."""

    def __init__(
        self,
        geometry: Geometry,
        material: Materials,
        gravity: Value | None,
        in_situ_stress: Value | None,
        drag: str,
    ) -> None:
        check_choice("drag", drag, DRAGS)
        self.mesh: MeshGeometry = geometry.mesh
        self.geometry, self.material, self.drag = geometry, material, drag
        self.medium = Medium(self.mesh, material, geometry)
        self.cell_drag = CellDrag(self.medium, drag)
        self.gravity = None if gravity is None else self._as_gravity(gravity)
        self.in_situ_stress = None if in_situ_stress is None else self._as_stress(in_situ_stress)

    @property
    def known_stress(self) -> Expr | None:
        """The total stress that the unknowns leave out, with the shape of the geometry's strain.

        That is the in-situ stress, and the rise of a hydrostatic pressure within each cell. With
        both, ground that is in equilibrium does not move at all.
        """
        size, parts = self.geometry.strain_size, []
        if self.in_situ_stress is not None:
            parts.append(resized(self.in_situ_stress, size))
        if self.gravity is not None:
            properties = self.medium.properties
            density = self.medium.on_facets(
                properties["biot_coefficient"] * properties["fluid_density"]
            )
            rise = density * ufl.dot(self.gravity, self.geometry.centroid_offset())
            parts.append(-resized(rise, size) if rise.ufl_shape else -rise * ufl.Identity(size))
        return sum(parts[1:], parts[0]) if parts else None

    def known_traction(self) -> Expr | None:
        """The `known_stress` times the outward normal."""
        if (stress := self.known_stress) is None:
            return None
        return resized(stress, self.geometry.dim) * ufl.FacetNormal(self.mesh)

    def wet_facets(self, tags: Tags) -> Facets:
        """The tagged facets of the porous cells."""
        facets = self.geometry.facets(tags)
        wet = self.medium.is_porous[facets.cells.indices]
        return Facets(self.geometry.cells(facets.cells.indices[wet]), facets.sides[wet])

    def _as_gravity(self, value: Value) -> Expr:
        gravity = as_data(value, "gravity", (self.geometry.dim,))
        check_on_mesh(gravity, "gravity", self.mesh)
        comm, is_porous = self.mesh.comm, self.medium.is_porous[: self.mesh.cell_set.size]
        for name, needs in (("density", np.ones_like(is_porous)), ("fluid_density", is_porous)):
            values = self.medium.cell_values(self.medium.properties[name])[: len(needs)][needs]
            total = comm.allreduce(len(values))
            weightless = comm.allreduce(int((values == 0).sum()))
            # A fluid with no weight anywhere is how to work with the excess pressure.
            if weightless and (name == "density" or weightless < total):
                where = "everywhere" if weightless == total else f"in {weightless} cells"
                raise InputError(
                    f"gravity is given, but the {name} is zero {where}. "
                    "Give each Material a density and a fluid_density."
                )
        return gravity

    def _check_gravity(self) -> None:
        if self.gravity is not None and self.geometry.is_axisymmetric:
            across, along = abs(self.medium.cell_values(self.gravity)).T
            if self.mesh.comm.allreduce((across > 1e-12 * along).any(), MPI.LOR):
                raise InputError(
                    "gravity has a part across the axis, which is not axisymmetric. Give it along "
                    "y, as in (0, -9.81). A centrifugal force can be a body_force."
                )

    def _as_stress(self, value: Value) -> Expr:
        stress, numbers = as_expression(value, "in_situ_stress"), as_numbers(value)
        check_on_mesh(stress, "in_situ_stress", self.mesh)
        size = self.geometry.strain_size
        if stress.ufl_shape not in ((size, size), (3, 3)):
            raise InputError(
                f"in_situ_stress has shape {stress.ufl_shape}. Give a {size} x {size} tensor: for "
                f"an isotropic stress s, s * Identity({size})."
            )
        values = self.medium.cell_values(stress) if numbers is None else numbers[None]
        sound = abs(values - values.swapaxes(1, 2)) <= 1e-10 * abs(values).max(initial=0)
        if not self.mesh.comm.allreduce(sound.all(), MPI.LAND):
            raise InputError("in_situ_stress is not symmetric and finite. Give a tensor that is.")
        return stress
