import io

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxdemog._cli import app


def run(*arguments):
    return CliRunner().invoke(app, ["dhs", *map(str, arguments)])


def printed(result):
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture
def women():
    """In each age group and each of two clusters, a woman seen for three years. Those of cluster 1 have a birth."""
    rows = [
        {"v011": 1400 - 12 * (age + 4), "v021": cluster, "b3_01": 1390 if cluster == 1 else np.nan}
        for age in range(15, 50, 5)
        for cluster in (1, 2)
    ]
    return pd.DataFrame(rows).assign(v005=2_000_000, v008=1400, v024=1, b3_02=np.nan)


def test_the_model_survey(data):
    folder = data / "histories/dhs_model"
    result, reference = run(folder / "women.csv", folder / "births.csv"), pd.read_csv(folder / "ref_asfr.csv")
    table = printed(result)
    assert (table["quantity"][0], round(table["value"][0], 6), round(table["se"][0], 4)) == ("tfr", 4.718102, 0.1949)
    np.testing.assert_allclose(
        table.loc[1:, ["age", "events", "exposure", "value", "se"]],
        reference[["age", "births", "woman_years", "asfr", "se_published"]],
        rtol=1e-5,
    )
    assert "4 strata (v024)" in result.stderr


def test_a_recode_of_ever_married_women(tmp_path, women):
    women.assign(awfactt=200).rename(columns=str.upper).to_stata(path := tmp_path / "women.dta")
    table = printed(run(path))
    # Each rate is 1 birth in 2 x 6 years. The clusters alone give total fertilities of 35 / 6 and 0.
    np.testing.assert_allclose(table["value"], [35 / 12, *[1 / 12] * 7], rtol=1e-6)
    assert table["se"][0] == pytest.approx(35 / 12, rel=1e-5)
    assert table.loc[0, ["events", "exposure"]].tolist() == pytest.approx([14, 168])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda women: women.drop(columns=["b3_01", "b3_02"]), "", "name their columns in --birth"),
        (lambda women: women, "--strata v023", "named in --strata"),
        (lambda women: women, "--months 0", "--months must be 1 or more"),
        (lambda women: women.assign(v021=np.nan), "", "line 2: 'v021' is missing"),
        (lambda women: women.assign(b3_02=9998), "", "no life could have the date: 9998"),
        (lambda women: women[:-4], "", "seen at ages 40-44, 45-49"),
    ],
)
def test_bad_input(tmp_path, women, change, options, message):
    change(women).to_csv(path := tmp_path / "women.csv", index=False)
    result = run(path, *options.split())
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.fixture
def model_survey(data, tmp_path):
    """The model data, and a function that runs the command on other women and births."""

    def command(women, births, *options):
        for name, table in (("women", women), ("births", births)):
            table.to_csv(tmp_path / name, index=False)
        return run(tmp_path / "women", tmp_path / "births", *options)

    return *(pd.read_csv(data / f"histories/dhs_model/{name}.csv") for name in ("women", "births")), command


def by_months(women, births):
    """Total fertility by the arithmetic of the Guide to DHS Statistics."""
    births = births.merge(women, on="id").query("1 <= v008 - b3 <= 36")
    groups = [np.maximum((women["v008"] - ago - women["v011"]) // 60, 0) for ago in range(1, 37)]
    years = sum(np.bincount(group, women["v005"], 12) for group in groups)[3:10] / 12
    events = np.bincount((births["b3"] - births["v011"]) // 60, births["v005"], 12)[3:10]
    return 5 * np.sum(events[years > 0] / years[years > 0])


@pytest.mark.slow
def test_groups_are_domains(model_survey):
    women, births, command = model_survey
    grouped = printed(command(women, births, "--by", "v024"))
    expected = [by_months(own, births) for _, own in women.groupby("v024")]
    np.testing.assert_allclose(grouped.query("quantity == 'tfr'")["value"], expected, rtol=1e-6)
    region = grouped["v024"][0]
    chosen = printed(command(women, births, "--select", f"v024={region}"))
    np.testing.assert_allclose(chosen[["value", "se"]], grouped[grouped["v024"] == region][["value", "se"]], rtol=1e-5)


@pytest.mark.slow
def test_surveys_as_users_cut_them(model_survey):
    women, births, command = model_survey
    young = women.query("v008 - v011 < 540")
    table = printed(command(young.assign(awfactt=np.nan), births[births["id"].isin(young["id"])]))
    assert (table["value"][0], table["age_width"][0]) == (pytest.approx(by_months(young, births)), 30)
    recent = births.merge(women, on="id").eval("v008 - b3").to_numpy() < 60
    assert "fewer births than v201" in command(women, births[recent]).stderr
    assert "no all-women factor" in command(women.assign(v020=1), births).stderr
    assert "strata (v022)" in command(women.assign(v022=women["v021"] % 5), births).stderr
    assert "not v022, for one of them has a single cluster" in command(women.assign(v022=women["v021"]), births).stderr
    assert "all the women are mothers" in command(women.query("v201 > 0"), births).stderr
    assert "may be too low" in command(women, births.drop(births.drop_duplicates("id").index[:200])).stderr
