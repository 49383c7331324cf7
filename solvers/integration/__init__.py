"""From a flow and a stepper to a solution: time, step control, jumps and failure."""
