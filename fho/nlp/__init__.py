"""The NLP: its statement in Pyomo.DAE, the bridge to IPOPT, the mesh, and the covariance."""
