"""Several variables and levels ⇄ quantities, each one variable on one level."""
