"""Benchmarks. `python -m benchmarks` runs those of speed, and `python -m benchmarks.NAME` runs one."""

import os

# Before NumPy loads, and for child processes too: every contender gets one core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
