"""Krylov solvers. Each is one cycle of its recurrence, which `restarts` repeats until the true residual passes."""
