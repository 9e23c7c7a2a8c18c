"""Derivatives of a run, for `firedrake.adjoint`."""
