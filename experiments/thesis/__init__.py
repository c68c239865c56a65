"""The experiments of chapter 4 of Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998."""
