"""Block matrices, their products, and the damped, shifted and reduced systems that are made of them."""
