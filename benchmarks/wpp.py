"""The UN's estimates of 2019 for 201 countries, as tables by period."""

import numpy as np
import pandas as pd
from harness import DATA

_AGGREGATES = 900  # the first code that is no country's


def long(name, column):
    wide = pd.read_csv(DATA / f"wpp2019/{name}.txt", sep="\t").query("country_code < @_AGGREGATES")
    labels = [label for label in ("name", "age") if label in wide]
    table = wide.drop_duplicates(labels).melt(labels, list(wide.filter(regex=r"^\d{4}")), "year", column)
    return table.assign(year=table["year"].str[:4].astype(int))


def of_both_sexes(name, column):
    return pd.concat([long(name + sex[0], column).assign(sex=sex) for sex in ("Female", "Male")], ignore_index=True)


def widths(ages):
    return ages.map({0: 1, 1: 4}).fillna(5)


def mortality():
    table = of_both_sexes("mx", "rate").query("year < 2020").astype({"age": float})
    return table.assign(age_width=widths(table["age"]).where(table["age"] < 100, np.inf), year_width=5)


def to_project():
    """The people, the fertility and the mortality."""
    people, births = of_both_sexes("pop", "count"), long("percentASFR", "share").merge(long("tfr", "tfr"))
    people, births = (
        table.assign(age=table["age"].str.extract(r"(\d+)")[0].astype(float)) for table in (people, births)
    )
    rates = births[["name", "year", "age"]].assign(
        age_width=5, year_width=5, rate=births["share"] * births["tfr"] / 500
    )
    return people.assign(count=1000 * people["count"]), rates, mortality()
