"""The immutable array model of a grid, and its equations."""
