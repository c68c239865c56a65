"""Find the sparsity pattern of a Jacobian by abstract interpretation of a jaxpr."""
