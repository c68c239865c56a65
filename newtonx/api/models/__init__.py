"""Turn what the user gives, a program or a plain function, into a system with its data and its start."""
