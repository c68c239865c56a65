"""Variables that hold a pytree, a complex array, a sparse matrix or integers, each packed into one real array."""
