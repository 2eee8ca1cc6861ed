"""The parts that the adaptive method adds to the published ones."""
