"""What is solved: the mesh, the material, the conditions and the forms."""
