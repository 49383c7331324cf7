"""Uses of the toolkit: studies, the paper's tasks, sweeps, data files, benchmarks and the command line."""
