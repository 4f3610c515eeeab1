"""What is modelled: the formulation, its expressions, the mass balances and their integration."""
