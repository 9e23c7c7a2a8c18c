"""Multigrid preconditioners, put together from levels and smoothers."""
