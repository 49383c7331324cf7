"""Saved files: the archive format, checkpoints and loading."""
