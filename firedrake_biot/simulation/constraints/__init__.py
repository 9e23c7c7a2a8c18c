"""What a step cannot decide alone: rigid motions, sealed pressures and plates."""
