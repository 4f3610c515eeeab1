"""fho against other estimators, sample by sample.

A contender is built from a `Process`. Its `step(y)` takes the next sample of every measurement, and returns the
state at that time and whether the solve succeeded.
"""
