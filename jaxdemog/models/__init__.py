"""Multistate models: the general `Model`, Hoem's models of fertility, and frailty."""

from ._builders import age, first_birth, marital, parity
from ._frailty import Frailty, frailty
from ._model import Model

__all__ = ["Frailty", "Model", "age", "first_birth", "frailty", "marital", "parity"]
