"""The experiments of the GAD-PVI paper: its settings, its figures, and ours beside them."""
