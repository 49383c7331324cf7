"""From torch code to a tape of its operations."""
