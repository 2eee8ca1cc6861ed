"""The few patterns that span the map."""
