"""Turns what users have into tidy tables."""
