"""The paper's preconditioners, which work on assembled matrices."""
