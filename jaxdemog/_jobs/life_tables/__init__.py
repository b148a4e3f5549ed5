"""Life tables and their relatives."""
