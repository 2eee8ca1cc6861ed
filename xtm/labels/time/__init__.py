"""When the fields fall."""
