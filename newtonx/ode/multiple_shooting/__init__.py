"""Single and multiple shooting with a named integrator, as a program with a repeated stage."""
