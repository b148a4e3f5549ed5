"""Kernels that carry rates and people into the future."""
