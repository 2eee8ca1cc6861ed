"""Forcings as people hold them, and the predictors that a model makes of them."""
