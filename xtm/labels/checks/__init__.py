"""Checks of the values: input that can be fitted, but probably not as the user means it."""
