"""Estimates the parameters of one population."""
