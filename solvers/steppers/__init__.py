"""The integrators, one to a module. A stepper holds only numerics."""
