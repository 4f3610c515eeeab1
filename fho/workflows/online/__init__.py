"""On-line rows from any method, for `fho estimate --online`, `fho monitor` and `fho.Monitor` alike."""
