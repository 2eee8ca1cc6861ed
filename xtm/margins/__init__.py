"""Each cell's values ⇄ anomalies: bounds, mean, spread, trend, seasons, persistence."""
