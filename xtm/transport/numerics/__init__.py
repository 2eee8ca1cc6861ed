"""Linear algebra, special functions and workers, which know nothing of the model."""
