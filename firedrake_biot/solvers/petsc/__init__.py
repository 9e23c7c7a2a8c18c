"""Glue for PETSc and MPI, with no poroelasticity in it."""
