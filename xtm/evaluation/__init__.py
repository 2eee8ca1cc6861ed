"""Skill and calibration against held-out fields."""
