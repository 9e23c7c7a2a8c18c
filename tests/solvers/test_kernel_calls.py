"""A wrong argument for a kernel is a Python error, and the kernel does not run."""

import firedrake as fd
import numpy as np
import pytest
from scipy.sparse import csr_array

from firedrake_biot.solvers.kernels import Kernels, declarations
from firedrake_biot.solvers.kernels.declarations import Declarations

MATRIX = csr_array(np.arange(12.0).reshape(3, 4))


@pytest.fixture(scope="module")
def kernels():
    return Kernels(2, fd.COMM_SELF)


def read_only(array):
    array.flags.writeable = False
    return array


def misaligned(count):
    return np.zeros(8 * count + 1, np.uint8)[1:].view(float)


def nodes(kernels):
    return kernels.record("Nodes", points=np.zeros((3, 2)), stiffness=np.zeros((3, 2)))


def test_arguments_go_by_name_and_may_be_bound(kernels):
    x, y = np.ones(4), np.zeros(3)
    multiply = kernels.multiply_rows.bind(x=x, matrix=kernels.sparse(MATRIX.copy()))
    multiply(y=y)
    assert np.array_equal(y, MATRIX @ x)
    with pytest.raises(ValueError, match="count of multiply_rows is 5"):
        multiply(y=np.zeros(5))
    with pytest.raises(TypeError, match="has it already"):
        multiply(x=x, y=y)
    with pytest.raises(TypeError, match="needs y"):
        multiply(count=3)
    with pytest.raises(TypeError, match="positional"):
        kernels.multiply_rows(kernels.sparse(MATRIX), 3, x, y)


@pytest.mark.parametrize(
    "wrong, error, words",
    [
        (
            {"x": np.ones(4, np.float32)},
            TypeError,
            "x of multiply_rows must be an array of float64",
        ),
        ({"x": np.ones(4, ">f8")}, TypeError, "array of float64"),
        ({"x": [1.0] * 4}, TypeError, "array of float64"),
        ({"x": None}, TypeError, "array of float64"),
        ({"x": np.ones((4, 1))}, TypeError, "rows of shape"),
        ({"x": np.ones(8)[::2]}, TypeError, "contiguous"),
        ({"x": misaligned(4)}, TypeError, "aligned"),
        ({"x": np.ones(3)}, ValueError, r"LENGTH\(matrix.column_count\)"),
        ({"y": read_only(np.zeros(3))}, TypeError, "writeable"),
        ({"count": 2}, ValueError, r"LENGTH\(count\)"),
        ({"count": 3.0}, TypeError, "a count"),
        ({"count": -1}, TypeError, "a count"),
        ({"count": 2**32 + 3}, TypeError, "a count"),
        ({"matrix": MATRIX}, TypeError, "a record Sparse"),
        ({"z": 1}, TypeError, "takes no z"),
    ],
)
def test_a_wrong_argument_is_refused(kernels, wrong, error, words):
    arguments = {"matrix": kernels.sparse(MATRIX), "x": np.ones(4), "y": np.zeros(3)} | wrong
    with pytest.raises(error, match=words):
        kernels.multiply_rows(**arguments)
    assert not arguments["y"].any()


def test_records_are_told_apart_by_type_and_by_dimension(kernels):
    with pytest.raises(TypeError, match="must be a record Cells.*not a record Nodes"):
        kernels.mark_flat_cells(cells=nodes(kernels))
    with pytest.raises(TypeError, match="of this dimension"):
        Kernels(3, fd.COMM_SELF).weigh_roots(nodes=nodes(kernels))


def test_the_members_of_a_record_are_checked(kernels):
    with pytest.raises(TypeError, match="Nodes needs stiffness"):
        kernels.record("Nodes", points=np.zeros((3, 2)))
    with pytest.raises(TypeError, match=r"rows of shape \(2,\)"):
        kernels.record("Nodes", points=np.zeros((3, 3)), stiffness=np.zeros((3, 2)))
    with pytest.raises(ValueError, match="stiffness of Nodes"):
        kernels.record("Nodes", points=np.zeros((3, 2)), stiffness=np.zeros((2, 2)))
    with pytest.raises(TypeError, match="properties of Cells must be an array of .*shear"):
        kernels.record("Cells", properties=np.ones((3, 8)))
    with pytest.raises(TypeError, match="by rows"):
        kernels.sparse(MATRIX.T)
    beyond = MATRIX.copy()
    beyond.indices[-1] = 4
    with pytest.raises(ValueError, match=r"BELOW\(column_count\)"):
        kernels.sparse(beyond)


@pytest.mark.parametrize("dim", [2, 3])
def test_every_array_has_a_declared_size(dim):
    declared = declarations(dim)
    signatures = [*declared.records.values(), *(each for each, _ in declared.kernels.values())]
    arrays = [
        (signature.name, parameter)
        for signature in signatures
        for parameter in signature.parameters.values()
        if parameter.is_pointer and parameter.record is None
    ]
    assert len(arrays) > 100
    sizes = {"LENGTH", "ROOM", "SCRATCH"}
    assert not [(name, each.name) for name, each in arrays if not sizes & each.rules.keys()]


def test_a_declaration_that_cannot_be_read_is_an_error():
    with pytest.raises(ValueError, match="Cannot read"):
        Declarations("KERNEL void f(double **rows) {}")
