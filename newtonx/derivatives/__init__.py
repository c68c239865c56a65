"""From a traced function and its patterns to compiled kernels that fill in the Jacobian's entries."""
