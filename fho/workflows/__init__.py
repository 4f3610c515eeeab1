"""What users do: estimate, follow, calibrate, compare, check and simulate."""
