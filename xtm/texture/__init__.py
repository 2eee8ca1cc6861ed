"""Fronts and filaments: a small neural flow from the model's draws toward real fields."""
