"""Questions about a model: sensitivities, branches of equilibria and ensembles."""
