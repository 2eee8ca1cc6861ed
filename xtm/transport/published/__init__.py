"""The parts of ShrinkTM, SimpleTM and MatCov: the base, the kernel and the regression."""
