"""The problem form and its solvers."""
