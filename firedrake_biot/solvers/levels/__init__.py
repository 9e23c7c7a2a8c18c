"""Coarser levels, by refinement or by agglomeration, and the transfers between them."""
