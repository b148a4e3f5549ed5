"""Forecasts and projections."""
