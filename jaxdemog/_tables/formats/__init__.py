"""Converts each file format to or from a plain table."""
