"""The measures of a force that `fit` can report by name."""

import re
from collections.abc import Callable, Sequence

import pandas as pd
from jaxtyping import Array

from .. import measures, models
from .._core.errors import InputError
from .._results.fit import Fit
from ..forces._force import Force

_FERTILE = 10.0, 60.0


def measure_named(name: str) -> Callable[[Force], Array]:
    if match := re.fullmatch(r"e(\d+)", name):
        return lambda force: measures.life_expectancy(force, float(match[1]))
    if match := re.fullmatch(r"(\d+)q(\d+)", name):
        years, age = map(float, match.groups())
        return lambda force: measures.life_table(force, [age, age + years]).qx[0]
    if name == "tfr":
        return lambda force: force.integral(*_FERTILE)
    if name == "mean_age":
        return lambda force: measures.mean_age_at_birth(models.age(force, parities=1), *_FERTILE)
    raise InputError(f"There is no --measure {name!r}. Choose from e0, e65, 45q15 and their like, tfr and mean_age.")


def columns_of(fit: Fit, names: Sequence[str]) -> pd.DataFrame:
    """A row for each population. A measure that is a parameter of the law is that parameter."""
    wanted = {name: measure_named(name) for name in names}
    if not wanted:
        return pd.DataFrame(index=range(len(fit._keys)))
    table = fit.estimate(
        lambda law: {
            name: law.parameters.get(name) if name in law.parameters else fn(law) for name, fn in wanted.items()
        }
    )
    suffixes = {"value": "", "se": "_se", "lower": "_lower", "upper": "_upper"}
    rows = {name: table.loc[table["quantity"] == name] for name in wanted}
    return pd.DataFrame(
        {name + end: estimates[part].to_numpy() for name, estimates in rows.items() for part, end in suffixes.items()}
    )
