"""Each cell's own distribution: bounds, and mean and spread by season and forcing."""
