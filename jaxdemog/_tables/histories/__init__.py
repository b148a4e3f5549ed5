"""Turns people's records into episodes."""
