"""The forward, backward and duration equations, and simulation."""
