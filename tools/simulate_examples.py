"""Write the simulated files that the manual's guides read. Nothing in them is of real people."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdemog as jd
from jaxdemog.forces import CoaleMcNeil, Constant, Effects, Hadwiger

FOLDER = Path(jd.examples.__file__).parent
AGES = np.arange(111) + 0.5
rng = np.random.default_rng(0)


def save(table, name):
    table.to_csv(FOLDER / f"simulated-{name}.csv", index=False, float_format="%.10g")


def mortality(index, men):
    """Lee and Carter's model about a schedule with infancy, a hump of accidents and old age."""
    old = 1 / (1 + np.exp(-0.112 * AGES) / (8e-6 + 6e-6 * men))
    schedule = (
        0.006 * (AGES < 1)
        + 6e-4 * np.exp(-AGES / 3)
        + 1e-4
        + (2 + 5 * men) * 1e-4 * np.exp(-(np.log(AGES / 23) ** 2) * 6)
    )
    return (schedule + old) * np.exp(index * np.interp(AGES, [0, 60, 105], [1.6, 1, 0]))


def grouped(rates, births, starts):
    """The deaths and exposure of a slowly growing population."""
    people = births * np.exp(rates / 2 - np.cumsum(rates) - 0.003 * AGES)
    labels = [str(a) if b == a + 1 else f"{a}-{b - 1}" for a, b in itertools.pairwise(starts)] + [f"{starts[-1]}+"]
    deaths, exposure = (np.add.reduceat(own, starts) for own in (rates * people, people))
    return pd.DataFrame({"age": labels, "deaths": rng.poisson(deaths), "exposure": exposure.round(1)})


def deaths_and_population():
    index, years, sexes = np.cumsum(rng.normal(-0.02, 0.02, 40)) + 0.4, range(1980, 2020), {"female": 0, "male": 1}
    tables = {
        (sex, year): grouped(mortality(k, men), 30_000, [0, 1, *range(5, 101, 5)])
        for sex, men in sexes.items()
        for year, k in zip(years, index, strict=True)
    }
    save(pd.concat(tables, names=["sex", "year"]).reset_index([0, 1]), "deaths")
    boom = 1 + 0.25 * np.exp(-(((AGES - 55) / 10) ** 2))
    people = {
        sex: grouped(mortality(0, men), 30_000 * boom * (1 + 0.05 * men), list(range(0, 101, 5)))
        for sex, men in sexes.items()
    }
    table = pd.concat(people, names=["sex"]).reset_index(0)
    save(
        table.assign(year=2020, population=table["exposure"].round())[["sex", "year", "age", "population"]],
        "population",
    )


def areas():
    sizes, levels = np.exp(rng.uniform(np.log(60), np.log(900), 30)), rng.normal(0, 0.15, 30)
    tables = {f"A{i + 1:02}": grouped(mortality(levels[i], 0), sizes[i], [0, 1, *range(5, 91, 5)]) for i in range(30)}
    save(pd.concat(tables, names=["area"]).reset_index(0), "areas")


def births():
    ages, years, t, tables = np.arange(15, 50), range(1980, 2020), np.linspace(0, 1, 40), {}
    for region, fall, women in (("North", 0.4, 18_000), ("South", 1.2, 12_000)):
        tfr = (1.6 + fall * (1 - t) ** 2) * np.exp(
            np.cumsum(np.cumsum(rng.normal(0, 0.002, 40)) + rng.normal(0, 0.012, 40))
        )
        early = Hadwiger(0.15 * tfr * (1.2 - t), 21.0, 2.6)
        rates = np.asarray((Hadwiger(0.9 * tfr, 27 + 4.5 * t, 5.0) + early).integral(ages, ages + 1))
        tables |= {
            (region, year): pd.DataFrame({"age": ages, "births": rng.poisson(women * own), "exposure": women})
            for year, own in zip(years, rates, strict=True)
        }
    save(pd.concat(tables, names=["region", "year"]).reset_index([0, 1]), "births")


def survey():
    size = 1500
    cluster, born = rng.integers(60, size=size), 2020 - rng.uniform(15, 50, size)
    urban, level = cluster < 30, np.exp(rng.normal(0, 0.2, 60))[cluster]
    ages = np.arange(15, 50, 0.25)
    chances = np.asarray(Hadwiger(1.0, 28.0, 6.5)(ages)) / 4 * (level * np.where(urban, 2.4, 4.0))[:, None]
    dates = born[:, None] + ages + rng.uniform(0, 0.25, chances.shape)
    dates = np.sort(np.where((rng.random(chances.shape) < chances) & (dates < 2020), dates, np.nan), axis=1)
    table = pd.DataFrame({"id": range(1, size + 1), "place": np.where(urban, "urban", "rural"), "cluster": cluster})
    table = table.assign(weight=np.where(urban, 0.7, 1.3), born=born.round(2), interview=2020.0)
    save(
        table.assign(**{f"birth_{i + 1}": dates[:, i].round(3) for i in range(np.isfinite(dates).sum(1).max())}),
        "survey",
    )


def register():
    moves = {("single", "married"): CoaleMcNeil(0.85, 26.0, 5.0), ("married", "divorced"): Constant(0.015)}
    model = jd.models.marital(
        {"single": [Hadwiger(0.6, 27.0, 5.5)], "married": [Hadwiger(3.0, 28.0, 5.5)], "divorced": None},
        moves,
        open_ended=True,
    )
    born = rng.uniform(1955, 1970, 1000).round(2)
    lives = jd.simulate(model, len(born), 15, 50)
    lives = lives.assign(id=pd.factorize(lives["id"])[0]).dropna(subset="cause")
    lives = lives.assign(date=(born[lives["id"]] + lives["age"] + lives["length"]).round(3))
    save(pd.DataFrame({"id": range(len(born)), "born": born, "exit": 2020.0}), "women")
    save(lives.loc[lives["cause"] == "birth", ["id", "date"]], "children")
    save(lives.loc[lives["cause"] != "birth", ["id", "date", "cause"]].rename(columns={"cause": "status"}), "marriages")


def survey_of_schooling():
    effects = Effects(enrolled=-1.5, education={"lower": 0, "higher": -0.1})
    forces = [Hadwiger(4.5, 27.0, 6.0) * effects, Hadwiger(2.0, 30.0, 5.0) * effects]
    model = jd.models.frailty(jd.models.parity(forces, open_ended=True), variance=0.3, sterile=0.08)
    women, births = [], []
    for education, leaves in [("lower", 16), ("lower", 18), ("higher", 21), ("higher", 23), ("higher", 25)]:
        born, first = 2020 - rng.uniform(26, 50, 500).round(2), 500 * len(women) + 1
        covariates = {"education": education, "enrolled": {0: 1, leaves: 0}}
        lives = jd.simulate(model, 500, 12, 2020 - born, seed=leaves, covariates=covariates).dropna(subset="cause")
        dates = born[lives["id"]] + lives["age"] + lives["length"]
        births.append(pd.DataFrame({"id": first + lives["id"], "date": dates.round(3)}))
        traits = {"education": education, "born": born, "left_school": born + leaves, "interview": 2020.0}
        women.append(pd.DataFrame({"id": first + np.arange(500)} | traits))
    table = pd.concat(women)
    save(
        table.assign(cluster=rng.integers(100, size=len(table)), weight=rng.choice([0.7, 1.3], len(table))),
        "respondents",
    )
    save(pd.concat(births).drop_duplicates(), "deliveries")


if __name__ == "__main__":
    for write in (deaths_and_population, areas, births, survey, register, survey_of_schooling):
        write()
