"""The private Firedrake names that we cannot do without, in one place."""
