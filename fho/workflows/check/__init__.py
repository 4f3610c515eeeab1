"""`fho check`. It starts in `workflow.py`."""

from fho.workflows.check.text import Check
from fho.workflows.check.workflow import check

__all__ = ["Check", "check"]
