"""Results: ParaView series, plots, histories, progress and checkpoints."""
