"""The Krylov method in a norm that has no units, and the direct solve under it."""
