"""`fho tune`: from past batches, the priors, drifts, lags and biases with which to follow the next one."""
