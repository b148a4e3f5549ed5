"""Turns episodes into a counts table."""
