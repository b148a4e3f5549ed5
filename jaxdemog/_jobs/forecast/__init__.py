"""Forecasts: `drawing` carries a fitted surface on, and `tables` goes from counts to e0 or total fertility."""
