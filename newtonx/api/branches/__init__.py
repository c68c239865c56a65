"""`follow_branch`: its equations, its run and its result."""
