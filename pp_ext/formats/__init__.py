"""Nets from MATPOWER and PSS/E files, and back."""
