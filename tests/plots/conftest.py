import dataclasses

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog.forces import Gompertz
from tests.helpers import simulated_counts

mpl.use("agg")


@pytest.fixture(autouse=True)
def _leaves_matplotlib_alone(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("a plot showed itself"))
    plt.close("all")  # the manual's examples leave theirs open
    before = dict(mpl.rcParams)
    yield
    plt.close("all")
    assert dict(mpl.rcParams) == before


@pytest.fixture(scope="session")
def deaths():
    """Simulated deaths in five-year groups. One cell has no events, one no exposure, and 2003 has none at all."""
    table = pd.concat(
        [
            simulated_counts(lambda x: 1e-4 * np.exp(0.08 * x), range(30, 90, 5), 3000.0, width=5.0, seed=y, Year=y)
            for y in range(2000, 2004)
        ],
        ignore_index=True,
    )
    table.loc[0, "events"] = 0.0
    table.loc[(table.index == 23) | (table["Year"] == 2003), ["events", "exposure"]] = 0.0
    return table


@pytest.fixture(scope="session")
def gompertz(deaths):
    return jd.fit(Gompertz, deaths, by="Year")


@pytest.fixture(scope="session")
def stalled(gompertz):
    """The same fit, with 2001 as a search leaves it that has not converged."""
    second = np.arange(4) == 1
    return dataclasses.replace(
        gompertz,
        _status=np.where(second, "not_converged", gompertz.status),
        _se=np.where(second[:, None], np.nan, gompertz._se),
        _covariance=np.where(second[:, None, None], np.nan, gompertz._covariance),
    )
