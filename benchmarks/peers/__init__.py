"""fho against other estimators, sample by sample.

A contender is built from a `Process`. Its `step(y)` takes the next sample of every measurement, and returns the
state at that time and whether the solve succeeded.
"""

import time


def timed(work, *args, **kwargs):
    """The processor's seconds for a call, and what it returns. Other programs on the machine then count for little."""
    start = time.process_time()
    answer = work(*args, **kwargs)
    return time.process_time() - start, answer
