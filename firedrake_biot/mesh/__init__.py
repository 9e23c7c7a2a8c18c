"""Meshes: their files, tags, checks and hierarchies."""
