"""The public direct solvers, one in each file, and what they share."""
