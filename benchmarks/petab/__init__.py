"""Calibration of published PEtab problems, beside SciPy and pyPESTO."""
