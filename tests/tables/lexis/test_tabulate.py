import subprocess
import sys
import warnings
from collections import Counter
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog._tables import stream
from jaxdemog._tables.lexis import cutting

AGES = {"age": [20, 25, 30]}


def spells(*rows, columns=("age", "length", "cause")):
    return pd.DataFrame(rows, columns=list(columns))


def rows(counts, *columns):
    return list(counts[[*columns, "events", "exposure"]].itertuples(index=False, name=None))


def test_one_life_line_on_two_clocks():
    counts = jd.tabulate(spells((23, 4, 1)), clocks=AGES | {"since_birth": (0.0, [0, 1, 3, np.inf])})
    assert list(counts) == ["age", "age_width", "since_birth", "since_birth_width", "events", "exposure"]
    assert counts.to_numpy().tolist() == [
        [20, 5, 0, 1, 0, 1],
        [20, 5, 1, 2, 0, 1],
        [25, 5, 1, 2, 0, 1],
        [25, 5, 3, np.inf, 1, 1],
    ]


def test_without_clocks_each_group_is_one_cell():
    episodes = spells(
        ("b", 1, True), (None, 2, True), ("a", 4, False), ("b", 8, True), columns=["g", "length", "cause"]
    )
    assert rows(jd.tabulate(episodes)) == [(3, 15)]
    counts = jd.tabulate(episodes, by="g")
    assert rows(counts.fillna({"g": "none"}), "g") == [("a", 0, 4), ("b", 2, 9), ("none", 1, 2)]


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]", "object", "Int8", "float32"])
def test_every_type_of_indicator_counts_events(dtype):
    counts = jd.tabulate(spells((21, 1, True), (21, 2, False)).astype({"cause": dtype}))
    assert counts.to_numpy().tolist() == [[1, 3]]


def test_an_event_on_an_edge_goes_to_the_closed_side():
    episodes = spells((23, 2, 1))
    assert rows(jd.tabulate(episodes, clocks=AGES), "age") == [(20, 1, 2)]
    assert rows(jd.tabulate(episodes, clocks=AGES, closed="left"), "age") == [(20, 0, 2), (25, 1, 0)]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("closed", "year"), [("right", 1999), ("left", 2000)])
def test_rounding_moves_no_event_across_an_edge(dtype, closed, year):
    months = np.arange(1, 240)
    episodes = pd.DataFrame({"year": 2000 - months * (1 / 12), "length": months / 12, "cause": 1}).astype(dtype)
    counts = jd.tabulate(episodes, clocks={"year": range(1980, 2002)}, closed=closed).set_index("year")
    assert counts.events[year] == len(months)
    assert counts.exposure.get(2000, 0) == 0


def test_an_episode_of_no_length_keeps_its_event():
    twins = spells((22, 3, 1), (25, 0, 1), (27, 0, 0))
    assert rows(jd.tabulate(twins, clocks=AGES), "age") == [(20, 2, 3)]
    counts = jd.tabulate(twins, clocks={"since_birth": (0, [0, 1, 5])})
    assert rows(counts, "since_birth") == [(0, 1, 1), (1, 1, 2)]


def test_competing_causes_share_each_cells_exposure():
    counts = jd.tabulate(spells((21, 2, "death"), (24, 3, "birth"), (20, 1, None)), clocks=AGES)
    assert list(counts) == ["cause", "age", "age_width", "events", "exposure"]
    assert counts.cause.dtype == "category"
    expected = [("birth", 20, 0, 4), ("birth", 25, 1, 2), ("death", 20, 1, 4), ("death", 25, 0, 2)]
    assert rows(counts, "cause", "age") == expected


def test_a_category_that_never_occurs_is_still_a_cause():
    episodes = spells((21, 2, None)).astype({"cause": pd.CategoricalDtype(["birth"])})
    assert rows(jd.tabulate(episodes), "cause") == [("birth", 0, 2)]


def test_codes_are_counts_unless_named_as_causes():
    episodes = spells((21, 1, 2), (21, 2, 1), (21, 4, 0), (21, 8, 3))
    with pytest.warns(jd.Remark, match="up to 3.*causes="):
        assert rows(jd.tabulate(episodes)) == [(6, 15)]
    named = jd.tabulate(episodes, causes={2: "loss", 3: "loss", "1": "birth"})
    assert rows(named, "cause") == [("loss", 2, 15), ("birth", 1, 15)]
    with pytest.warns(jd.Remark, match="No episode ends in 7"):
        assert rows(jd.tabulate(episodes, causes=[7]), "cause") == [("7", 0, 15)]


def test_likely_slips_in_names_are_remarked_on():
    with pytest.warns(jd.Remark, match="'birth' and 'Birth.' count as different causes"):
        jd.tabulate(spells((21, 1, "birth"), (21, 1, "Birth.")))
    with pytest.warns(jd.Remark, match="different groups of 'age'"):
        jd.tabulate(spells(("old", 1, 1), ("old ", 1, 1)), by="age")
    with pytest.warns(jd.Remark, match="is empty"):
        jd.tabulate(spells((21, 1, None)))
    composed = spells((21, 1, "d\u00e9c\u00e8s"), (21, 1, "de\u0301ce\u0300s"))
    assert rows(jd.tabulate(composed), "cause") == [("d\u00e9c\u00e8s", 2, 2)]


def test_what_falls_outside_is_reported():
    message = (
        r"Left out 2 events and 4 of exposure, of 3 events and 15 of exposure in all.*"
        r"age under 20 \(1 events and 3 of exposure\), age over 30 \(1 events and 1 of exposure\)"
    )
    with pytest.warns(jd.Remark, match=message):
        counts = jd.tabulate(spells((18, 13, 1), (19, 1, 1), (22, 1, 1)), clocks=AGES)
    assert rows(counts, "age") == [(20, 1, 6), (25, 0, 5)]
    assert jd.tabulate(spells((50, 1, "birth")), clocks=AGES).empty


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ((21, -1, 1), {}, "row 1: 'length' is -1"),
        ((None, 1, 1), {}, "row 1: 'age' is missing"),
        ((21, np.inf, 1), {}, "row 1: 'length' is inf"),
        ((21, 1, None), {}, "row 1: 'cause' is missing"),
        ((21, 1, "1x"), {}, "row 1: 'cause' is '1x', but other rows hold counts"),
        (("old", 1, 1), {}, "row 1: 'old'"),
        ((-21, 1, 1), {"weight": "age"}, "a weight"),
        ((21, 1, 1), {"by": "ses"}, "no column 'ses'"),
        ((21, 1, 1), {"by": "age"}, "two columns 'age'"),
        ((21, 1, "birth"), {"by": "cause", "causes": ["birth"]}, "two columns 'cause'"),
        ((21, 1, 1), {"closed": "both"}, "closed must be"),
        ((21, 1, 1), {"clocks": ["age"]}, "clocks must give"),
        ((21, 1, 1), {"clocks": {"age": [20, 20, 30]}}, "edges that rise"),
        ((21, 1, 1), {"clocks": {"age": 5}}, "edges that rise"),
        ((21, 1, 1), {"clocks": {"age": (None, [1, 2])}}, "must start from"),
    ],
)
def test_bad_input_is_named(second, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.tabulate(spells((21, 1, 1), second), **{"clocks": AGES} | options)


# Times in whole months, so that ties with edges are the rule and exact arithmetic gives the answer.
MONTHS = st.integers(0, 30)
EPISODES = st.lists(
    st.tuples(st.integers(0, 2), MONTHS, MONTHS, MONTHS, st.sampled_from(["birth", "death", None]), st.integers(0, 3)),
    min_size=1,
    max_size=12,
)
EDGES = st.lists(st.integers(0, 50), min_size=2, max_size=6, unique=True).map(sorted)


def in_years(episodes):
    table = spells(*episodes, columns=["group", "age", "year", "length", "cause", "weight"])
    cause = table.cause.astype(pd.CategoricalDtype(["birth", "death"]))
    return table.assign(age=table.age / 12, year=1990 + table.year / 12, length=table.length / 12, cause=cause)


def month_by_month(episodes, ages, years, closed):
    def band(edges, reading):
        return next((lo for lo, hi in pairwise(edges) if lo < reading < hi), None)

    half, sums = Fraction(1, 2), Counter()
    for group, age, year, length, cause, weight in episodes:
        for month in range(length):
            sums[group, band(ages, age + month + half), band(years, year + month + half), "months"] += weight
        side = half if closed == "left" else -half
        at_age = half if age + length == 0 else age + length + side
        if cause:
            sums[group, band(ages, at_age), band(years, year + length + side), cause] += weight
    return {key: value for key, value in sums.items() if value and None not in key}


@pytest.mark.parametrize("closed", ["right", "left"])
@pytest.mark.parametrize("cramped", [False, True])
@given(EPISODES, EDGES, EDGES)
def test_agrees_with_walking_month_by_month(closed, cramped, episodes, ages, years):
    clocks = {"age": np.array(ages) / 12, "year": 1990 + np.array(years) / 12}
    with pytest.MonkeyPatch.context() as patch:
        if cramped:  # the paths that large inputs take
            for name in ("_PIECES", "_DENSE", "_SLOTS"):
                patch.setattr(cutting, name, 3)
        counts = jd.tabulate(in_years(episodes), by="group", clocks=clocks, weight="weight", closed=closed)
    found = {}
    for cell in counts.itertuples():
        key = (cell.group, round(cell.age * 12), round((cell.year - 1990) * 12))
        found |= {(*key, cell.cause): cell.events, (*key, "months"): cell.exposure * 12}
    expected = month_by_month(episodes, ages, years, closed)
    assert {key: value for key, value in found.items() if value} == pytest.approx(expected)
    assert len(counts) == 2 * len({key[:3] for key in expected})


@given(EPISODES, EDGES)
def test_weights_equal_repeated_rows(episodes, ages):
    table, options = (
        in_years([*episodes, (0, 1, 1, 1, None, 1)]),
        {"by": "group", "clocks": {"age": np.array(ages) / 12}},
    )
    repeated = jd.tabulate(table.loc[table.index.repeat(table.weight)], **options)
    pd.testing.assert_frame_equal(jd.tabulate(table, weight="weight", **options), repeated)


@given(
    st.lists(st.tuples(st.floats(0, 50), st.floats(0, 50), st.booleans()), min_size=1, max_size=20),
    st.lists(st.floats(1e-6, 99), max_size=8, unique=True),
)
def test_events_and_time_are_conserved(episodes, inner):
    table, edges = spells(*episodes), [0, *sorted(inner), 101]
    with warnings.catch_warnings(action="error"):
        counts = jd.tabulate(table, clocks={"age": edges, "duration": (0.0, edges)})
    assert counts.events.sum() == table.cause.sum()
    assert counts.exposure.sum() == pytest.approx(table.length.sum(), rel=1e-12)
    assert (counts.exposure >= 0).all()


def simulated(n):
    rng = np.random.default_rng(0)
    columns = {
        "cluster": np.arange(n) // 3,
        "region": rng.choice(["north", "south, far", None], n),
        "age": rng.integers(180, 540, n) / 12,
        "length": rng.exponential(3, n),
        "cause": np.where(np.arange(n) < n // 2, None, rng.choice(["birth", "death", None], n)),
        "born": rng.random(n) < 0.5,
    }
    return pd.DataFrame(columns)


def test_many_groups_and_fine_bands_need_no_dense_table():
    table, edges = simulated(30_000), np.arange(0, 2000)
    counts = jd.tabulate(table, event="born", by="cluster", clocks={"age": edges, "duration": (0, edges)})
    np.testing.assert_allclose(counts.groupby("cluster").exposure.sum(), table.groupby("cluster").length.sum())
    np.testing.assert_array_equal(counts.groupby("cluster").events.sum(), table.groupby("cluster").born.sum())


@pytest.fixture
def small_batches(monkeypatch):
    for name, size in {"WHOLE": 0, "BATCH_ROWS": 70, "BATCH_BYTES": 4096}.items():
        monkeypatch.setattr(stream, name, size)


WRITERS = {
    "parquet": lambda table, path: table.to_parquet(path),
    "categories": lambda table, path: table.astype({"region": "category"}).to_parquet(path, row_group_size=50),
    "csv": lambda table, path: table.to_csv(path, index=False),
    "R": lambda table, path: table.fillna({"cause": "NA"}).to_csv(path),
    "spreadsheet": lambda table, path: path.write_text(
        "Episodes\n\n" + table.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n") + "\r\n", "utf-16"
    ),
}


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("event", ["cause", "born"])
@pytest.mark.parametrize("form", WRITERS)
def test_a_file_in_batches_equals_the_table_in_memory(tmp_path, form, event):
    table, done = simulated(300), []
    options = {"event": event, "by": ["region", "cluster"], "clocks": {"age": range(15, 100, 5)}}
    WRITERS[form](table, tmp_path / "episodes")
    streamed = jd.tabulate(tmp_path / "episodes", progress=done.append, **options)
    whole = jd.tabulate(table, **options)
    pd.testing.assert_frame_equal(*(counts.astype({"region": "string"}) for counts in (streamed, whole)))
    assert len(done) > 3
    assert done == sorted(done)
    assert done[-1] == 1


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize(("form", "place"), [("parquet", "row 251"), ("csv", "line 252"), ("spreadsheet", "line 254")])
def test_a_bad_row_in_a_later_batch_is_named(tmp_path, form, place):
    table = simulated(300)
    table.loc[250, "length"] = -1
    WRITERS[form](table, tmp_path / "episodes")
    with pytest.raises(jd.InputError, match=f"episodes, {place}: 'length'"):
        jd.tabulate(tmp_path / "episodes")


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,2,3\n", "line 70002: not one field"),
        ("  \n\n1,1\n \n-1,1\n", "line 70006: .length."),
        ("1,birth\n" * 2000, "mixes|causes="),
        ("1,\n" * 3000, "missing"),
    ],
    ids=["ragged", "blank lines", "text", "blank"],
)
def test_a_file_that_changes_its_form_is_refused(tmp_path, last, message):
    (tmp_path / "episodes.csv").write_text("length,cause\n" + "1,1\n" * 70_000 + last)
    with pytest.raises(jd.InputError, match=message):
        jd.tabulate(tmp_path / "episodes.csv")


@pytest.mark.parametrize("by", [["parity"], ["ses", "parity"]])
def test_swedish_birth_intervals_match_r(data, by):
    folder = data / "histories" / "eha_fert"
    clocks = {"age": range(10, 55, 5), "dur": (0.0, [0, 0.75, 1.5, 2, 2.5, 3, 4, 6, 10, 30])}
    counts = jd.tabulate(folder / "fert.csv", length="next.ivl", event="event", by=by, clocks=clocks)
    reference = pd.read_csv(folder / f"ref_oe_{'_'.join(by)}_age_duration.csv")
    assert len(counts) == len(reference) == (576 if by == ["parity"] else 1749)
    assert counts[by].to_numpy().tolist() == reference[by].to_numpy().tolist()
    ours = counts.assign(age_hi=counts.age + counts.age_width)[["age", "age_hi", "dur", "events", "exposure"]]
    np.testing.assert_allclose(ours, reference[["age_lo", "age_hi", "dur_lo", "births", "exposure"]], rtol=0, atol=1e-6)


def test_tables_need_no_jax():
    code = "import sys, jaxdemog as jd; jd.episodes, jd.tabulate; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
