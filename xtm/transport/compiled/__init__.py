"""The map's formulas as compiled loops, over sixteen fields at once. Tests hold them to torch's."""
