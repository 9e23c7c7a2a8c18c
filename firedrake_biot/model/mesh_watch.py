"""The checks of a new mesh, for one whose coordinates change."""

from firedrake import MeshGeometry

from firedrake_biot.mesh.checks import check_mesh
from firedrake_biot.model.values import ChangeDetector


class MeshWatch:
    """Follow a mesh whose present coordinates have been checked."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self._mesh, self._moved = mesh, ChangeDetector([mesh.coordinates], mesh.comm)
        self._moved.changed()

    def check(self) -> None:
        """Raise a `MeshError` on every rank for as long as a move leaves the mesh unsound."""
        self._moved.follow(lambda: check_mesh(self._mesh))
