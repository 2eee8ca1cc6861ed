"""Anomalies ⇄ normal scores: the Bayesian transport map, in torch."""
