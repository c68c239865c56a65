"""Block elimination: plans that solve a block matrix by solving its parts."""
