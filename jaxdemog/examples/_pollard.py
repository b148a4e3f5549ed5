"""The figures of A. H. Pollard (1948), "The measurement of reproductivity", Journal of the Institute of Actuaries."""

from importlib.resources import files

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing
from ..forces import Piecewise

_TABLES = {
    1: "table1-births-per-1000-marriages.csv",
    3: "table3-marriages.csv",
    4: "table4-marriage-coefficients.csv",
    7: "table7-two-sex.csv",
    8: "table8-replacement.csv",
}

# Fathers were recorded only for births within marriage. This is the ratio of all births to those.
_FATHER_FACTOR = 1.04532


def pollard_table(number: int) -> pd.DataFrame:
    """The inputs of a table in Pollard (1948). Those for Queensland are after Clark and Dyne (1946).

    Args:
        number: 1 for births per 1,000 marriages by duration and age at marriage, in Queensland in 1944; 3 for survivors
            and marriages per 1,000 girls born; 4 for the coefficients of the marriage wave, per 100,000 girls born;
            7 for the fertility of men and women in Australia in 1944, with the survivors of 1933 at the middle of each
            age group; 8 for the ratios of the replacement index, in Australia in 1939.
    """
    if number not in _TABLES:
        raise InputError(f"There is no table {number!r} among the examples. Choose from {listing(_TABLES)}.")
    with files("jaxdemog.examples").joinpath(_TABLES[number]).open("rb") as file:
        return pd.read_csv(file)


def australia_1944() -> tuple[Piecewise, Piecewise, Piecewise, Piecewise]:
    """Pollard's Table 7 as the four forces that `reproduction.joint_rate` takes.

    The men's fertility is raised for births outside marriage, as he raises it. Each mortality passes through his
    survivors and is constant between them, so it says nothing of infancy or old age.
    """
    table = pollard_table(7)

    def forces(fertility: str, survivors: str, factor: float) -> tuple[Piecewise, Piecewise]:
        age, rates, alive = table.reindex(columns=["age", fertility, survivors]).dropna().to_numpy().T
        edges, known = np.append(age, age[-1] + 5), np.append(0, age + 2.5)
        mortality = -np.diff(np.log(np.append(1000, alive))) / np.diff(known)
        return Piecewise(edges, rates * factor), Piecewise(np.append(known[:-1], edges[-1]), mortality)

    men = forces("daughters_per_man", "male_survivors_per_1000", _FATHER_FACTOR)
    return *men, *forces("sons_per_woman", "female_survivors_per_1000", 1.0)
