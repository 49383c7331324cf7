"""From a graph to stages: what is kept in memory, and in what order it is computed."""
