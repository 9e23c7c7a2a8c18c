"""How one linear system is solved: presets, transfers and smoothers."""
