"""Turns a published table into a counts table."""
