"""Published data to try the library on."""

from ._pollard import australia_1944, pollard_table

__all__ = ["australia_1944", "pollard_table"]
