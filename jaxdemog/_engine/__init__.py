"""Runs a function of one population over many."""
