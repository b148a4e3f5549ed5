"""The kernels of a projection from tables."""
