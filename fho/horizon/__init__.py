"""The estimators that are NLPs: one file each, its cost written as in its paper."""
