"""A population by age and sex, carried forward a year at a time by a model's own transition probabilities."""

from ._momentum import momentum
from ._project import Projection, project

__all__ = ["Projection", "momentum", "project"]
