"""`shifr bench`: our speed beside that of other tools, in one run."""
