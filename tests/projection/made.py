"""Made-up tables for projections, and the cohort-component method as a plain loop."""

import numpy as np
import pandas as pd

from tests.jobs.made import AGES, birth_rates, death_rates

SEXES = "female", "male"
FORCES = np.stack([death_rates(30), death_rates(30, 1.5)])
FERTILITY = np.pad(birth_rates(), (15, 61))
PEOPLE = 1e4 * np.exp(-np.cumsum(FORCES, axis=1) - 0.005 * AGES) * (1 + 0.2 * np.sin(AGES / 6))
MIGRANTS = np.outer([1, 1.3], 80 * np.exp(-(((AGES - 27) / 8) ** 2)) - 20 * np.exp(-(((AGES - 62) / 5) ** 2)))


def by_sex(values, column="count", **labels):
    table = pd.DataFrame({"sex": np.repeat(SEXES, len(AGES)), "age": np.tile(1.0 * AGES, 2), column: np.ravel(values)})
    return table.assign(**labels)


def mortality(forces=FORCES, **labels):
    """Its death rates are those of these level forces, within what the life table's rules allow."""
    return by_sex(forces, "rate", **labels).assign(age_width=np.tile(np.where(AGES < 110, 1, np.inf), 2))


def fertility(rates=FERTILITY, **labels):
    return pd.DataFrame({"age": 1.0 * AGES[15:50], "age_width": 1.0, "rate": rates[15:50]}).assign(**labels)


def tables(**labels):
    return by_sex(PEOPLE, year=2020, **labels), fertility(), mortality()


def one_year(people, births=FERTILITY, forces=FORCES, migrants=0.0, ratio=1.05):
    """The people a year later, the births and the deaths."""
    start, later, born = np.maximum(people + migrants / 2, 0), np.zeros_like(people), 0.0
    for age in range(110):
        birthday = start[:, age] * np.exp(-forces[:, age] / 2)
        later[:, age + 1] = birthday * np.exp(-forces[:, age + 1] / 2)
        born += (
            births[age] * (start[0, age] + birthday[0]) / 4 + births[age + 1] * (birthday[0] + later[0, age + 1]) / 4
        )
    later[:, 110] += start[:, 110] * np.exp(-forces[:, 110])
    later[:, 0] = born * np.array([1, ratio]) / (1 + ratio) * np.exp(-forces[:, 0] / 2)
    return np.maximum(later + migrants / 2, 0), born, start.sum() + born - later.sum()


def by_loop(years, people=PEOPLE, **rates):
    """The people in each year, the births and the deaths. Any rates may be a function of the year."""
    stocks, flows = [people], []
    for year in range(years):
        now = {name: value(year) if callable(value) else value for name, value in rates.items()}
        later, *events = one_year(stocks[-1], **now)
        stocks, flows = [*stocks, later], [*flows, events]
    return np.array(stocks), *np.transpose(flows)


def old_age_ratio(people):
    return people[..., 65:].sum((-2, -1)) / people[..., 15:65].sum((-2, -1))
