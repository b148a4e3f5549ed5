"""Gives the likelihood of each kind of data."""
