"""Mesh a unit square or cube with Gmsh. It has a round hole, and a thin seam between two layers.

The layers are tagged 1 to 3 from the base up. The walls have the tags of `UnitSquareMesh` or
`UnitCubeMesh`, and the hole has 9. Cells are smallest at the top corner over the origin.
"""

import argparse
import sys
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

try:
    import gmsh
except ImportError:
    sys.exit("These meshes are made by Gmsh. Install it with: pip install gmsh")

HEIGHTS = (0, 0.55, 0.62, 1)
HOLE, HOLE_X, HOLE_HEIGHT, RADIUS = 9, 0.6, 0.3, 0.08


def draw(dim):
    shapes = gmsh.model.occ
    if dim == 2:
        layers = [shapes.addRectangle(0, low, 0, 1, high - low) for low, high in pairwise(HEIGHTS)]
        hole = shapes.addDisk(HOLE_X, HOLE_HEIGHT, 0, RADIUS, RADIUS)
    else:
        layers = [shapes.addBox(0, 0, low, 1, 1, high - low) for low, high in pairwise(HEIGHTS)]
        hole = shapes.addCylinder(HOLE_X, -1, HOLE_HEIGHT, 0, 3, 0, RADIUS)
    ground, _ = shapes.cut([(dim, layer) for layer in layers], [(dim, hole)])
    shapes.fragment(ground, [])
    shapes.synchronize()


def tag(dim):
    model = gmsh.model
    layers, faces = model.getEntities(dim), defaultdict(list)
    for _, layer in layers:
        height = model.occ.getCenterOfMass(dim, layer)[dim - 1]
        model.addPhysicalGroup(dim, [layer], int(np.searchsorted(HEIGHTS, height)))
    for _, face in model.getBoundary(layers, oriented=False):
        bounds = np.reshape(model.getBoundingBox(dim - 1, face), (2, 3)).T[:dim]
        on_wall = (abs(bounds[:, :, None] - [0, 1]) < 1e-5).all(axis=1)
        faces[1 + int(on_wall.argmax()) if on_wall.any() else HOLE].append(face)
    for number, members in faces.items():
        model.addPhysicalGroup(dim - 1, members, number)


def grade(dim, size):
    offsets = [*"xy"[: dim - 1], f"({'xyz'[dim - 1]} - 1)"]
    distance = f"sqrt({' + '.join(f'{offset}^2' for offset in offsets)})"
    fields = gmsh.model.mesh.field
    field = fields.add("MathEval")
    fields.setString(field, "F", f"{size} * (0.15 + {distance})")
    fields.setAsBackgroundMesh(field)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int, choices=(2, 3))
    parser.add_argument("size", type=float, help="of a cell at 0.85 from that corner")
    parser.add_argument("path", type=Path)
    options = parser.parse_args()
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.option.setNumber("Mesh.Binary", 1)
    draw(options.dim)
    tag(options.dim)
    grade(options.dim, options.size)
    gmsh.model.mesh.generate(options.dim)
    unfinished = options.path.with_suffix(".part.msh")  # so that half a file is never reused
    gmsh.write(str(unfinished))
    unfinished.replace(options.path)
    gmsh.finalize()


if __name__ == "__main__":
    main()
