"""Nonlinear least squares: the test for a minimum, around the Levenberg-Marquardt method."""
