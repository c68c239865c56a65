"""The Jacobian at one point, as products, as a dense array, or as the sparse extended system."""
