"""Observations of any kind as weighted sums of the cells of a grid."""
