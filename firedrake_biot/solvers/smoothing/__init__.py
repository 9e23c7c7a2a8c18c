"""Sweeps over stars, patches and lines."""
