"""Values that the training fields hide: beyond a bound, by rounding, or in a gap."""
