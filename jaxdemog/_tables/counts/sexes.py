"""Which sex a label or a table is of."""

import pandas as pd

from .roles import among, plain

FEMALE, MALE = "female", "male"
WORDS = dict.fromkeys(["f", "female", "females", "woman", "women", "girls"], FEMALE)
WORDS |= dict.fromkeys(["m", "male", "males", "man", "men", "boys"], MALE)
SHARE_MALE = {FEMALE: 0.0, MALE: 1.0, None: 0.5}


def sex_named(label: object) -> str | None:
    return WORDS.get(plain(str(label)))


def are_sexes(names: list[str]) -> bool:
    """Whether several columns are those of the sexes, and perhaps of their total."""
    return len(names) > 1 and all(sex_named(name) or plain(name) == "total" for name in names)


def sex_column(table: pd.DataFrame) -> str | None:
    return next(iter(among(table, ["sex", "gender"])), None)
