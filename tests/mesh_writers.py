"""Small meshes with known groups, and the means to save them as mesh generators do."""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from scipy.io import netcdf_file

GMSH_TYPES = {1: 15, 2: 1, 3: 2, 4: 4}  # by number of nodes
VTK_SOLIDS = {4: 10, 5: 14, 6: 13, 8: 12}
WEDGES = [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]  # the halves of a box


@dataclass
class Drawing:
    points: np.ndarray  # with three coordinates
    entities: list  # of (elements, physical tags)
    names: dict  # by (dimension, tag)


def layered_mesh(dim):
    """Return a unit square or cube of clay (1) below height 0.25 and sand (2) above, both in 7.

    Facets: base (1), top (2), the seam between the layers (3), drains (4: top and seam), 5 (top
    and base) and 6 (top and the wall x = 0). The other walls are in no group.
    """
    grid = np.indices((3,) * dim).reshape(dim, -1).T
    strides = 3 ** np.arange(dim)[::-1]
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    cells = (np.flatnonzero((grid < 2).all(axis=1))[:, None, None] + paths).reshape(-1, dim + 1)
    facets = np.unique(cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim), axis=0)
    points = np.zeros((len(grid), 3))
    points[:, :dim] = np.array([0, 0.25, 1])[grid]

    def plane(axis, position):
        return facets[(points[facets, axis] == position).all(axis=1)]

    lower = points[cells, dim - 1].max(axis=1) < 1
    entities = [
        (plane(dim - 1, 0), [1, 5]),
        (plane(dim - 1, 1), [2, 4, 5, 6]),
        (plane(dim - 1, 0.25), [3, 4]),
        (plane(0, 0), [6]),
        (plane(0, 1), []),
        (cells[lower], [1, 7]),
        (cells[~lower], [2, 7]),
    ]
    names = {(dim - 1, i + 1): name for i, name in enumerate(["base", "top", "seam", "drains"])}
    return Drawing(points, entities, names | {(dim, 1): "clay", (dim, 2): "sand"})


def write_gmsh(path, drawing, version="4.1", binary=None, types=GMSH_TYPES):
    """Write a Gmsh file with gaps in its node numbers. `binary` is None, "<" or ">"."""

    def pack(code, *values):
        if binary:
            return np.array(values, dtype=binary + code).tobytes()
        return " ".join(map(str, values)).encode() + b" "

    end = b"" if binary else b"\n"
    numbers = 3 * np.arange(len(drawing.points))[::-1] + 2
    entities = [(numbers[rows], types[rows.shape[1]], tags) for rows, tags in drawing.entities]
    names = [f'{dim} {tag} "{name}"\n' for (dim, tag), name in drawing.names.items()]
    body = _sections_41 if version == "4.1" else _sections_22
    sections = {
        "MeshFormat": f"{version} {int(bool(binary))} 8\n".encode()
        + (pack("i4", 1) if binary else b""),
        "PhysicalNames": f"{len(names)}\n{''.join(names)}".encode(),
        **body(numbers, drawing.points, entities, pack, end),
    }
    path.write_bytes(
        b"".join(
            f"${name}\n".encode() + data + f"\n$End{name}\n".encode()
            for name, data in sections.items()
        )
    )
    return path


def _sections_41(numbers, points, entities, pack, end):
    entities = sorted(entities, key=lambda entity: entity[0].shape[1])
    dims = [rows.shape[1] - 1 for rows, _, _ in entities]
    total = sum(len(rows) for rows, _, _ in entities)
    listing = pack("u8", *np.bincount(dims, minlength=4)) + end
    elements = pack("u8", len(entities), total, 1, total) + end
    serial = iter(range(1, total + 1))
    for entity, (dim, (rows, kind, tags)) in enumerate(zip(dims, entities, strict=True), 1):
        listing += pack("i4", entity) + pack("f8", 0, 0, 0) * (2 if dim else 1)
        listing += pack("u8", len(tags)) + pack("i4", *tags) + (pack("u8", 0) if dim else b"") + end
        elements += pack("i4", dim, entity, kind) + pack("u8", len(rows)) + end
        elements += b"".join(pack("u8", next(serial), *row) + end for row in rows)
    nodes = pack("u8", 1, len(points), numbers.min(), numbers.max()) + end
    nodes += pack("i4", dims[-1], len(entities), 0) + pack("u8", len(points)) + end
    nodes += b"".join(pack("u8", number) + end for number in numbers)
    nodes += b"".join(pack("f8", *point) + end for point in points)
    return {"Entities": listing, "Nodes": nodes, "Elements": elements}


def _sections_22(numbers, points, entities, pack, end):
    nodes = [pack("i4", n) + pack("f8", *x) + end for n, x in zip(numbers, points, strict=True)]
    elements = []
    for entity, (rows, kind, tags) in enumerate(entities, 1):
        for row in rows:
            for tag in tags or [0]:
                serial = len(elements) + 1
                head = (serial, kind, 2) if end else (kind, 1, 2, serial)
                elements.append(pack("i4", *head, tag, entity, *row) + end)
    return {
        name: f"{len(rows)}\n".encode() + b"".join(rows)
        for name, rows in (("Nodes", nodes), ("Elements", elements))
    }


def sides_of(cells, facets, sides):
    """Return the cell and the side, both counted from 1, of each facet."""
    same = (np.sort(cells[:, sides])[None] == np.sort(facets)[:, None, None]).all(axis=3)
    return np.array(np.divmod(same.reshape(len(facets), -1).argmax(axis=1), len(sides))) + 1


def write_netcdf(path, arrays, element_type, **other_types):
    """Write the arrays of an Exodus file in the classic netCDF format."""
    with netcdf_file(path, "w") as file:
        for name, array in arrays.items():
            array = np.asarray(array)
            array = array.astype("i4") if array.dtype.kind == "i" else array
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            for axis, length in zip(axes, array.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, array.dtype, axes)
            variable[:] = array
            if name.startswith("connect"):
                variable.elem_type = other_types.get(name, element_type)
    return path


def exodus_names(*words):
    return np.array(words, dtype="S33").view("S1").reshape(-1, 33)


def grid_of_boxes(*axes):
    """Return the points, and the quadrilaterals or hexahedra, of a grid."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(float)
    index = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    if len(axes) == 3:
        corners = [(*corner, z) for z in (0, 1) for corner in corners]
    cells = [index[tuple(slice(1, None) if i else slice(-1) for i in c)].ravel() for c in corners]
    return points.reshape(-1, len(axes)), np.transpose(cells)


def mixed_grid(points, boxes, column_size, rng):
    """Make each box a hexahedron, two wedges, or pyramids and tetrahedra around its centre.

    Return the points, the cells, their VTK types, and the box of each.
    """
    faces = [[0, 1, 2, 3], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0], [4, 7, 6, 5]]
    cuts = [WEDGES, [[1, 2, 3, 5, 6, 7], [1, 3, 0, 5, 7, 4]], None, None]
    columns = rng.integers(len(cuts), size=len(boxes) // column_size).repeat(column_size)
    cells, origins = [], []
    for index, (box, column) in enumerate(zip(boxes, columns, strict=True)):
        centre, kind = len(points) + index, rng.integers(4)
        if cuts[column]:
            own = list(box[cuts[column]])
        elif kind < 2:
            own = [box]
        else:
            own = [np.append(box[face], centre) for face in faces]
            if kind == 3:
                top = np.roll(own.pop()[:4], rng.integers(2))
                own += [np.append(top[half], centre) for half in ([0, 1, 2], [0, 2, 3])]
        cells += own
        origins += [index] * len(own)
    types = [VTK_SOLIDS[len(cell)] for cell in cells]
    return np.vstack([points, points[boxes].mean(axis=1)]), cells, types, np.array(origins)


def second_order(points, cells, spans):
    """Add a node amid each span of corners, such as "01", that is shared between cells."""
    numbers, rows = {}, []
    for cell in cells:
        keys = [frozenset(cell[list(map(int, span))]) for span in spans.split()]
        rows.append([*cell, *(numbers.setdefault(key, len(points) + len(numbers)) for key in keys)])
    middles = [points[list(key)].mean(axis=0) for key in numbers]
    return np.vstack([points, middles]), np.array(rows)


def in_space(points):
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def write_vtu(path, *pieces):
    """Write pieces of (points, cells, VTK types, cell arrays) as text."""

    def array(name, values):
        kind = "Float64" if np.asarray(values).dtype.kind == "f" else "Int32"
        text = " ".join(map(str, np.ravel(values)))
        extra = f'NumberOfComponents="{np.shape(values)[1]}"' if np.ndim(values) == 2 else ""
        return f'<DataArray type="{kind}" Name="{name}" {extra} format="ascii">{text}</DataArray>\n'

    text = '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid">\n<UnstructuredGrid>\n'
    for points, cells, types, arrays in pieces:
        text += f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n<Points>\n'
        text += array("Points", points) + "</Points>\n<Cells>\n"
        text += array("connectivity", np.concatenate(cells))
        text += array("offsets", np.cumsum([len(cell) for cell in cells])) + array("types", types)
        text += "</Cells>\n<CellData>\n" + "".join(array(*item) for item in arrays.items())
        text += "</CellData>\n</Piece>\n"
    path.write_text(text + "</UnstructuredGrid>\n</VTKFile>\n")
    return path


def abaqus_text(dim):
    def table(rows, first):
        return "".join(f"{i}, {', '.join(map(str, row))}\n" for i, row in enumerate(rows, first))

    drawing = layered_mesh(dim)
    base, top, *_, clay, sand = (rows + 1 for rows, _ in drawing.entities)
    sides = [[0, 1], [1, 2], [2, 0]] if dim == 2 else [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
    sand = np.random.default_rng(0).permuted(sand, axis=1)
    faces = sides_of(sand, top, sides).T
    kind = "CPE3" if dim == 2 else "C3D4P"
    return (
        f"*Heading\n** Node, a comment\n*Node\n{table(drawing.points[:, :dim], 1)}"
        f"*Element, type={kind}\n{table(clay, 1)}"
        f"*Element, type={kind}, elset=sand\n{table(sand[:1], 101)}** more\n"
        f"*Element, type={kind}, elset=sand\n{table(sand[1:], 102)}"
        f"*Elset, elset=clay, generate\n1, {len(clay)}, 1\n"
        f"*Nset, nset=base\n{', '.join(map(str, np.unique(base)))}\n"
        + "".join(f"*Elset, elset=_top_S{side}, internal\n{100 + cell},\n" for cell, side in faces)
        + "*Surface, type=ELEMENT, name=top\n"
        + "".join(f"_top_S{side}, S{side}\n" for side in set(faces[:, 1]))
    )
