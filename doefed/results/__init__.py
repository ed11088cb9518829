"""Writing and reading a run's tables."""
