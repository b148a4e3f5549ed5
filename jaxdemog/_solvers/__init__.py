"""Computes what a model's people can expect."""
