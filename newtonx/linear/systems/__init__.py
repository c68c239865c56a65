"""Systems that are derived from an extended Jacobian: reduced, damped and the extended Hessian."""
