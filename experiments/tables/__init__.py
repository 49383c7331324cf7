"""One reader for tables of numbers, however they were saved."""

from shifr.experiments.tables.reader import Table, read_table

__all__ = ["Table", "read_table"]
