"""The problems that the command line knows, with their data sets, references and users' files."""

from shifr.experiments.tasks.problems import (
    COLUMN_LISTS,
    FIELDS,
    SETTINGS,
    NetworkTask,
    Problem,
    ProcessTask,
    Readings,
    Task,
    read_once,
)

__all__ = [
    "COLUMN_LISTS",
    "FIELDS",
    "SETTINGS",
    "NetworkTask",
    "Problem",
    "ProcessTask",
    "Readings",
    "Task",
    "read_once",
]
