"""Solves models whose forces read a duration."""
