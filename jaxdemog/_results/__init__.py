"""Says what a finished fit can tell."""
