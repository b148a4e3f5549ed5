"""Projections from tables."""
