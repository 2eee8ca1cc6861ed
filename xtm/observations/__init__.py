"""Conditional simulation: draws of the model given observations."""
