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
