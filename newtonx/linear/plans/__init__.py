"""Block elimination. A plan is a tree of the steps in this package, made from the structure alone."""
