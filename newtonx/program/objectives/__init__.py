"""Programs whose output is one number: its gradient, its Hessian and its minimum."""
