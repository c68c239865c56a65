"""Newton steps for structured nonlinear systems."""
