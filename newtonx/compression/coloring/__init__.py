"""Graph colouring: greedy orders, DSATUR, recolouring and lower bounds."""
