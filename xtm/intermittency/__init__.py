"""Occurrence and amount, each with its own dependence in space and time.

Under one latent Gaussian, a day's amount persists and extends just as its being wet does. Heavy
rain is more local and shorter-lived than that. Each layer here has two kinds of effect: on all
anomalies, which decide occurrence, and on high ones, which are large amounts. All keep each cell's
distribution nearly as it is.
"""
