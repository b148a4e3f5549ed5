"""Solves Kolmogorov's equations."""
