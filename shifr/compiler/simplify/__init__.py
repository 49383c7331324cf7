"""The graph: its nodes, its rewrites, and what it means."""
