"""Time stepping, and the results derived from a state."""
