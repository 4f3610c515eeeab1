"""`fho compare`: `study` runs it, `trials` is one unit of its work, and `scoring` and `ranking` judge the methods."""

from fho.workflows.compare.study import Comparison, compare

__all__ = ["Comparison", "compare"]
