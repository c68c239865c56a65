"""What the iterative entry points share: their options, and running a solve at once or under a transformation."""
