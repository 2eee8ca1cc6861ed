"""What only files of older formats need. Only storage imports it."""
