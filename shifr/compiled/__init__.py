"""The numba loops behind the compiled back end. They work on NumPy arrays and know nothing of flows."""
