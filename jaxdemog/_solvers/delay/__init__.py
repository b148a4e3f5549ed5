"""Solves delay equations."""
