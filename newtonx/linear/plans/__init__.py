"""Block elimination. A plan is a tree of the nodes in this package, made from the structure alone."""
