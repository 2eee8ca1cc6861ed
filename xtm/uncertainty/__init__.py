"""Alternatives: models that the training data support as well as the fitted one.

An alternative is the fitted model with its moments moved by one draw of their errors. A moment of
n fields has a sampling variance s², and the fit drew it toward a prior of variance τ². So its error
is drawn with the posterior variance 1 / (1 / s² + 1 / τ²).
"""
