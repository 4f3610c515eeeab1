"""Following a run's files while they grow: `fho monitor`."""
