"""Carries out each public verb, from the user's arguments to its result."""
