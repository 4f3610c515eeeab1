"""SBML models and PEtab problems as formulations."""
