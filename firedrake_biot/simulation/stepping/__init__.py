"""The equations of a step, the schemes, and the choice of steps."""
