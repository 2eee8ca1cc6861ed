"""Estimate the hyperparameters. A fitted map needs nothing from here."""
