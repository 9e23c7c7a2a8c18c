import firedrake as fd
import numpy as np
import pytest
from checks import difference, solved
from firedrake.halo import Halo
from ground import ROCK, confined, new_box

import firedrake_biot as biot
from benchmarks.footing import footing, soil
from benchmarks.sample_meshes import cell_corners, unstructured_mesh
from firedrake_biot._compat import plex_without_overlap
from firedrake_biot.model.spaces import field_spaces
from firedrake_biot.solvers.operator.layout import Layout


def summary(solver):
    """Integrals that weigh every part of each field differently."""
    x = fd.SpatialCoordinate(solver.problem.mesh)
    u, w, p = solver.displacement, solver.flux, solver.pressure
    return [fd.assemble(f * fd.dx) for f in (fd.dot(u, x), fd.dot(w, x), p * x[0])]


def flat_cells(comm):
    return fd.RectangleMesh(4, 4, 100, 1, comm=comm)


CASES = [
    (lambda comm: fd.UnitSquareMesh(8, 8, comm=comm), 2, 1, False),
    (lambda comm: unstructured_mesh(2, 4, seed=1, comm=comm), 2, 1, True),
    (lambda comm: fd.UnitSquareMesh(1, 1, comm=comm), 3, 1, False),  # a rank may have no cells
    (lambda comm: fd.UnitCubeMesh(2, 2, 2, comm=comm), 2, 1, False),
    (flat_cells, 3, 100, False),
]


def check_that_sweeps_agree_across_ranks(problem):
    """Every ghost that a star reads ends up an exact copy of its owner."""
    solver = solved(problem, {"preset": "multigrid", "mg_levels_sweep_precision": "double"})
    smoother = solver.ksp.pc.getPythonContext().pc.getMGSmoother(1)
    sweep, level = smoother.getPythonContext(), smoother.getOperators()[0].getPythonContext()
    operator, layout = level.operator, level.operator.layout
    truth, b = smoother.getOperators()[0].createVecs()
    truth.setRandom()
    truth.array_w[operator.fixed_rows] = 0
    operator.mult(None, truth, b)
    x = np.zeros(layout.size)
    relax = sweep.maps.relaxation(layout.with_ghosts(b.array_r, layout.ghosts), x)
    for stage, solves in enumerate(sweep.order.stages(3)):
        relax(solves)
        sweep.order.exchange(stage, x)
    copies = layout.with_ghosts(x[: layout.owned].copy(), layout.ghosts)
    read = sweep.maps.sets.dofs
    assert layout.comm.allreduce(np.count_nonzero(x[read] != copies[read])) == 0
    assert layout.comm.allreduce(np.count_nonzero(x[read[read >= layout.owned]])) > 0


def check_that_halos_are_firedrakes_own(mesh):
    for space in field_spaces(mesh):
        halo = space.node_set.halo
        for ours, own in zip(halo.sf.getGraph(), Halo.sf.func(halo).getGraph(), strict=True):
            assert np.array_equal(ours, own)


def check_that_earlier_steps_help_as_much(coarse):
    """Over more steps than the memory holds, and while the levels lag."""
    answers, counts = [], []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        problem = footing(biot.mesh_hierarchy(coarse(comm), 2)[-1], soil(), width=2)
        solver = biot.BiotSolver(problem, solver_parameters={"ksp_memory": 8})
        counts.append(
            solver.run(times=np.cumsum(np.geomspace(0.1, 0.3, 20)), progress=False)["iterations"]
        )
        answers.append(summary(solver))
    assert answers[0] == pytest.approx(answers[1], rel=1e-6)
    assert sum(counts[0]) <= sum(counts[1]) + 3
    assert counts[0][-1] <= counts[0][1] - 3


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_serial_answer_on_two_ranks():
    test_the_serial_answer_in_nearly_as_few_iterations()


@pytest.mark.parallel(3)
def test_the_serial_answer_in_nearly_as_few_iterations():
    for coarse, refinements, width, sealed in CASES:
        parallel, serial = (
            footing(
                biot.mesh_hierarchy(coarse(comm), refinements)[-1],
                soil(0.499),
                sealed=sealed,
                width=width,
            )
            for comm in (fd.COMM_WORLD, fd.COMM_SELF)
        )
        check_that_halos_are_firedrakes_own(parallel.mesh)
        for preset in ("multigrid", "direct"):
            shared, alone = solved(parallel, preset), solved(serial, preset)
            assert summary(shared) == pytest.approx(summary(alone), rel=1e-6)
            assert shared.iterations <= alone.iterations + 3

    # Only some ranks have stars that are too ill-conditioned for single precision.
    mesh = biot.mesh_hierarchy(fd.UnitSquareMesh(8, 8), 2)[-1]
    x, y = fd.SpatialCoordinate(mesh)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    problem = footing(mesh, soil(0.3, k.interpolate(fd.conditional(x + y < 0.1, 1, 1e-8))))
    assert difference(solved(problem), solved(problem, "direct")) < 1e-5

    check_that_sweeps_agree_across_ranks(footing(mesh, soil()))
    check_that_earlier_steps_help_as_much(CASES[2][0])


def without_overlap(mesh):
    """A copy of a mesh, with no hierarchy and no halo."""
    parameters = {"partition": False, "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    return fd.Mesh(plex_without_overlap(mesh), distribution_parameters=parameters, comm=mesh.comm)


def drained_layers(mesh):
    """A drain and a leaky top, which add terms to the form."""
    bcs = [biot.Pressure(5, "base"), biot.Leakage(3, 2, "top"), biot.Drain(1, "seam")]
    return biot.BiotProblem(mesh, biot.Material(**ROCK), [*confined(2), *bcs])


def check_that_stars_are_whole(mesh):
    layout = Layout(mesh)
    points, corners = layout.coordinates[: layout.vertex_count], layout.coordinates[layout.vertices]
    here, everywhere = (
        (cells[:, :, None] == points).all(axis=3).sum(axis=(0, 1))
        for cells in (corners, cell_corners(mesh))
    )
    assert all(mesh.comm.allgather(np.array_equal(here, everywhere)))
    centres = corners.mean(axis=1)
    assert all(
        mesh.comm.allgather(np.allclose(layout.with_halo(centres[: layout.cell_count]), centres))
    )


@pytest.mark.parallel(3)
def test_multigrid_needs_no_vertex_overlap():
    def plain(mesh, width=1):
        return footing(mesh, soil(0.499), width=width)

    for pose in (
        lambda comm: plain(fd.UnitCubeMesh(4, 4, 4, comm=comm)),
        lambda comm: plain(fd.UnitSquareMesh(1, 1, comm=comm)),  # a rank may have no cells
        lambda comm: plain(fd.MeshHierarchy(flat_cells(comm), 2)[-1], width=100),
        lambda comm: drained_layers(without_overlap(new_box(2, 3, comm=comm))),
    ):
        parallel, serial = pose(fd.COMM_WORLD), pose(fd.COMM_SELF)
        check_that_stars_are_whole(parallel.mesh)
        shared, alone = solved(parallel, "multigrid"), solved(serial, "multigrid")
        assert summary(shared) == pytest.approx(summary(alone), rel=1e-6)
        assert shared.iterations <= 1.2 * alone.iterations + 1

    problem = plain(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1])
    check_that_sweeps_agree_across_ranks(problem)
    with pytest.raises(biot.MeshError, match="mesh_hierarchy"):
        biot.BiotSolver(problem, solver_parameters="vanka")
