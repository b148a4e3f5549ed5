"""Published and simulated data to try the library on."""

from ._files import simulated_file
from ._pollard import australia_1944, pollard_table

__all__ = ["australia_1944", "pollard_table", "simulated_file"]
