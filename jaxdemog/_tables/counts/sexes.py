"""Which sex a label or a table is of."""

import pandas as pd

from .roles import MEN, WOMEN, among, is_sex, plain

FEMALE, MALE = "female", "male"
WORDS = dict.fromkeys(["f", *WOMEN], FEMALE) | dict.fromkeys(["m", *MEN], MALE)
SHARE_MALE = {FEMALE: 0.0, MALE: 1.0, None: 0.5}


def sex_named(label: object) -> str | None:
    return WORDS.get(plain(str(label)))


def are_sexes(names: list[str]) -> bool:
    """Whether several columns are those of the sexes, and perhaps of their total."""
    return len(names) > 1 and all(sex_named(name) or plain(name) == "total" for name in names)


def sex_column(table: pd.DataFrame) -> str | None:
    """By its name, or else by its labels, unless they are a child's."""

    def has_both(column: pd.Series) -> bool:
        labels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else ()
        return len(labels) <= 3 and {sex_named(label) for label in labels if is_sex(label)} == {FEMALE, MALE}

    others = (str(name) for name, column in table.items() if "child" not in plain(str(name)) and has_both(column))
    return next(iter(among(table, ["sex", "gender"])), None) or next(others, None)
