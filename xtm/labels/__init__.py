"""DataArray ⇄ (fields, cells) array."""
