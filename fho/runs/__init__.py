"""What was measured: tables, clocks, the Run, and the evidence that an estimator draws from it."""
