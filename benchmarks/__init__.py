"""The measurements in the docs. Run one as ``python -m benchmarks.skill``."""
