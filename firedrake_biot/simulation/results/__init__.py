"""A state, and what follows from it."""
