"""Turns each kind of table into the arrays of a likelihood."""
