"""From a tape to a graph, by a rule for each of torch's operations."""
