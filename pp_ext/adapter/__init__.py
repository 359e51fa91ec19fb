"""From a pandapower net to per-unit arrays, and from arrays back to its tables."""
