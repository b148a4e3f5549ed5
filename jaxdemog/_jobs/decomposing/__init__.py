"""The parts of a difference: between two models, or between two tables."""
