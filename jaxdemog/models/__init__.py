"""Multistate models: the general `Model`, and Hoem's models of fertility."""

from ._builders import age, first_birth, marital, parity
from ._model import Model

__all__ = ["Model", "age", "first_birth", "marital", "parity"]
