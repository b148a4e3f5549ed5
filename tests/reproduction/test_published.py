"""The printed results of Pollard (1948), and the UN's net reproduction rates."""

import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog import reproduction as rep
from jaxdemog.forces import Piecewise
from tests.reproduction.compare import approx

GIRLS = 1.077 * 0.487


def table7():
    table = jd.examples.pollard_table(7)
    edges, mothers = np.arange(15, 70, 5), table.dropna()
    men = rep.NetMaternity.from_groups(edges, table.daughters_per_man, table.male_survivors_per_1000 / 1000)
    women = rep.NetMaternity.from_groups(edges[:8], mothers.sons_per_woman, mothers.female_survivors_per_1000 / 1000)
    return men * 1.04532, women


def test_table_7():
    men, women = table7()
    both = rep.two_sex(men, women, sex_ratio=1.045, split=True)
    assert men.births.sum() == approx(1.1733, abs=1e-4)  # Pollard adds up rounded rows
    assert women.births.sum() == approx(1.2288, abs=5e-5)
    assert both.joint_reproduction_rate == approx(1.442, abs=5e-4)
    as_rounded = rep.two_sex(men * (1.1733 / men.births.sum()), women, sex_ratio=1.045, split=True)
    for name in ("rate", "rate_quadratic", "rate_wicksell"):
        assert 100 * getattr(both, name) == approx(0.592, abs=6e-4)
        assert 100 * getattr(as_rounded, name) == approx(0.592, abs=5e-4)
    assert 100 * both.rate_weighted == approx(0.59, abs=5e-3)  # §5.11 claims two places
    assert both.implied_sex_ratio == approx(1.036, abs=5e-4)
    assert (both.male.mean_age, both.female.mean_age) == approx((33.084, 28.948), abs=2e-3)
    assert both.female.net_reproduction_rate == approx(1.176, abs=5e-4)  # Table 10


def test_table_7_as_forces():
    forces = jd.examples.australia_1944()
    assert np.exp(-forces[3].integral(0.0, 27.5)) == approx(0.91789)
    assert 100 * rep.joint_rate(*forces) == approx(0.592, abs=1e-3)


def test_tables_1_and_3(queensland):
    edges, daughters = queensland
    marriages = jd.examples.pollard_table(3).annual_marriages / 1000
    in_fives = daughters.reshape(6, -1, 5).sum(-1)
    maternity = rep.clark_dyne(marriages, in_fives, edges=edges, durations=2 + 5 * np.arange(6))
    result = rep.one_sex(maternity)
    assert 1000 * result.net_reproduction_rate / GIRLS == approx(2225.5, abs=0.5)
    assert result.net_reproduction_rate == approx(1.167, abs=5e-4)
    assert result.mean_age == approx(30.17, abs=5e-3)
    assert (100 * result.rate_quadratic, 100 * result.rate) == approx((0.514, 0.514), abs=5e-4)
    assert maternity.ages.min() == 19.5


@pytest.fixture(scope="module")
def wave(queensland):
    edges, daughters = queensland
    coefficients = jd.examples.pollard_table(4)[["A", "B", "C"]].to_numpy().T / 1e5

    def series(*path):
        return jd.reproduction.marriage_wave(coefficients, daughters, edges, rep.marriage_path(*path), years=150)

    a, b = coefficients[:2] @ daughters.sum(1)
    return series, coefficients[0].sum(), a, a + b


def test_tables_4_to_6(wave):
    series, marriages, before, _ = wave
    result = series("permanent increase", 6.0)
    extra = 1e5 * (result.marriages.sum(1) - marriages)
    np.testing.assert_allclose(extra[:7], [8147, 22285, 30495, 30577, 22506, 8436, 309], atol=7)
    births = 1e5 * (result.net_reproduction_rate - before) / GIRLS
    printed = [508, 11111, 26069, 29641, 21148, 18684, 17130, 16533, 16309]
    np.testing.assert_allclose(np.asarray(births)[[0, 2, 4, 6, 12, 15, 19, 23, 27]], printed, atol=5)


def test_figure_1(wave):
    series, _, before, after = wave
    peaks = []
    for n in (3, 6, 12):
        _, _, r0, k0, c0 = map(np.asarray, series("permanent increase", float(n)))
        assert np.all(np.diff(c0) >= -1e-12)
        assert c0[n:] == approx(after)
        assert 0.7 * n <= r0.argmax() + 0.5 <= n + 1  # about when the change ends
        assert r0[n + 30 :] == approx(after)
        peaks.append(r0.max())
        assert k0[0] < before  # the first extra marriages are of older women
        assert np.all(k0[:20] < c0[:20])
        assert after < k0[25:].max() < after + 0.03  # the children of the change marry young at first
    assert peaks[0] > peaks[1] > peaks[2] > after


@pytest.mark.parametrize(("n", "plateau"), [(3, 0), (6, 0), (12, 0), (3, 6), (6, 6)])
@pytest.mark.remarks("negative-marriages")
def test_figures_2_and_3(wave, n, plateau):
    series, _, before, after = wave
    _, _, r0, k0, c0 = map(np.asarray, series("temporary increase", float(n), float(plateau)))
    assert r0.max() > c0.max() + 0.03
    assert r0.argmax() < r0.argmin()
    assert r0.min() < before - 0.02
    assert 1 < before <= c0.min() + 1e-12 <= c0.max() <= after + 1e-12
    assert k0[c0.argmax()] < c0.max()
    assert np.all(k0[2 * n + plateau :][:10] > before)
    if plateau:
        assert r0.min() / 1.077 < 1 < c0.min() / 1.077  # §3.8 (III b), which counts the births within marriage


@pytest.mark.remarks("negative-marriages")
def test_decreases_mirror_increases(wave):
    series, _, before, after = wave
    for kind in ("permanent", "temporary"):
        up, down = series(f"{kind} increase", 6.0), series(f"{kind} decrease", 6.0)
        np.testing.assert_allclose(up.net_reproduction_rate + down.net_reproduction_rate, before + after)
        np.testing.assert_allclose(up.clark_dyne + down.clark_dyne, before + after)
        assert np.all(down.karmel[:6] > down.clark_dyne[:6])


def test_table_8():
    table = jd.examples.pollard_table(8)
    index = rep.replacement_index(table.observed_ratio, 1.0, table.life_table_ratio)
    np.testing.assert_allclose(index, [0.979, 1.003, 1.220, 1.336, 1.382, 1.498, 1.519, 1.594], atol=5e-4)


def test_unknown_table():
    with pytest.raises(jd.InputError, match="1, 3, 4, 7, 8"):
        jd.examples.pollard_table(2)


def test_world_population_prospects(data):
    def read(name):
        table = pd.read_csv(data / "wpp2019" / f"{name}.txt", sep="\t").drop(columns="last.observed", errors="ignore")
        labels = [column for column in ("country_code", "age") if column in table]
        long = table.drop(columns="name").drop_duplicates(labels).melt(labels, var_name="period")
        return long.pivot_table("value", ["country_code", "period"], labels[1:] or None)

    published = pd.read_csv(data / "wpp2019" / "WPP2019_Period_Indicators_Medium.csv").set_index(["LocID", "Time"])
    mortality, shares, ratio = read("mxF"), read("percentASFR"), read("sexRatio")
    published = published.rename_axis(shares.index.names).reindex(shares.index)
    tfr = read("tfr")["value"].reindex(shares.index).fillna(published.TFR)  # the file has no projections
    assert len(shares) == 249 * 30
    fertility = Piecewise(range(15, 55, 5), shares.to_numpy() * tfr.to_numpy()[:, None] / 500)
    deaths = Piecewise([0, 1, *range(5, 55, 5)], mortality.reindex(shares.index).to_numpy()[:, :11])
    ours = rep.one_sex(fertility, deaths, sex_ratio=ratio["value"].reindex(shares.index).to_numpy())
    gap = (np.asarray(ours.net_reproduction_rate) - published.NRR).abs()
    assert gap.notna().all()
    assert gap.median() < 0.003
    assert gap[gap.index.get_level_values("period") < "2020"].median() < 0.003
    assert gap.xs("2010-2015", level="period").median() < 0.001
    assert gap.max() < 0.05

    # Among countries, what is left comes from the early deaths within ages 0 and 1 to 4 (Coale and Demeny's factors).
    m0, m1 = deaths.rates[:, :2].T
    a0, a1 = np.where(m0 >= 0.107, [[0.35], [1.361]], [0.053 + 2.8 * m0, 1.522 - 1.518 * m0])
    survive = (1 - m0 / (1 + (1 - a0) * m0)) * (1 - 4 * m1 / (1 + (4 - a1) * m1))
    left = (np.asarray(ours.net_reproduction_rate) * survive / np.exp(-m0 - 4 * m1) - published.NRR).abs()
    countries = gap.index.get_level_values("country_code") < 900
    assert left[countries].quantile(0.99) < 0.002
    assert left[countries].max() < 0.012 < 0.03 < gap[countries].max()
