"""Enlarge a small climate ensemble with a Bayesian transport map."""
