"""The model file, and the formats of earlier releases."""
