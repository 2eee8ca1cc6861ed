"""Distances, maximin order, neighbours and pooling over nearby cells."""
