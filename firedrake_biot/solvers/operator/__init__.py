"""The unknowns of a level, and the operators that act on them."""
