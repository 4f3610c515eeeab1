"""The figures and pages."""
