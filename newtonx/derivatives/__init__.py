"""Turn a function and its sparsity patterns into kernels that fill in and check the entries of its Jacobian."""
