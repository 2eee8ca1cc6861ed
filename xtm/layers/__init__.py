"""What every layer of a model has in common."""
