"""Mesh files. Each format is read into a `RawMesh`, which `read_mesh` tidies and distributes."""
