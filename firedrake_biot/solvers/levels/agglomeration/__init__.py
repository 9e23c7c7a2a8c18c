"""Coarse levels for a mesh that has no coarser one, made by joining its cells."""
