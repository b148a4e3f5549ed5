"""Figures of fits, measures and models. None shows itself or changes a setting of Matplotlib."""

from ._decomposition import decomposition
from ._diagram import states
from ._fitted import fitted
from ._future import fan, pyramid
from ._life_course import net_gross_purged, parity
from ._measure import measure
from ._rates import rates
from ._reproduction import marriage_wave, sensitivity
from ._residuals import residuals
from ._tables import fertility, life_table

__all__ = [
    "decomposition",
    "fan",
    "fertility",
    "fitted",
    "life_table",
    "marriage_wave",
    "measure",
    "net_gross_purged",
    "parity",
    "pyramid",
    "rates",
    "residuals",
    "sensitivity",
    "states",
]
