"""Make a program of a plain JAX or NumPy function, and check the derivatives that come with it."""
