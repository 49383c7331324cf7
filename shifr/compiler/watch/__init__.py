"""Watching the Python that runs while a function is recorded: what it does, and what it reads."""
