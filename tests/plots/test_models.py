import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import jaxdemog as jd
from jaxdemog.forces import Constant
from jaxdemog.plots._life_course import _pooled
from tests.plots.drawn import legend, printed

pytestmark = pytest.mark.slow

BIRTH, CHILDLESS, MOTHERS = 0.1, 0.03, 0.01
MODEL = jd.models.parity([BIRTH], mortality=[CHILDLESS, MOTHERS])


def alive(t):
    """The chances of being childless and of being a mother, t years on."""
    childless = np.exp(-(BIRTH + CHILDLESS) * t)
    return childless, BIRTH / (BIRTH + CHILDLESS - MOTHERS) * (np.exp(-MOTHERS * t) - childless)


def tops(ax):
    """The ages, and the upper edge of each layer."""
    outlines = [pd.DataFrame(layer.get_paths()[0].vertices).groupby(0)[1].max() for layer in ax.collections]
    return outlines[0].index.to_numpy(), np.array(outlines)


def test_parity_by_age_stacks_the_living_and_the_dead():
    ax = jd.plots.parity(MODEL, 15, 50)
    ages, edges = tops(ax)
    childless, mothers = alive(ages - 15)
    assert_allclose(edges, [childless, childless + mothers, np.ones_like(ages)], atol=1e-6)
    assert legend(ax) == ["Dead", "Parity 1", "Parity 0"]
    assert ax.get_xlabel() == "Age (years)"


def test_parities_too_high_to_see_share_a_layer():
    shares, names = _pooled(poisson.pmf(np.arange(30)[:, None], [0.5, 1.0]), range(30), False)
    assert names[-2:] == ["Parity 4", "Parity 5+"]
    assert_allclose(shares[-1], poisson.sf(4, [0.5, 1.0]))


def test_a_fit_is_drawn_for_the_population_selected():
    counts = pd.DataFrame({"area": ["a", "b"], "parity": 0, "events": [5, 20], "exposure": 100})
    fit = jd.fit(jd.models.parity([Constant(0.1)], mortality=[CHILDLESS, MOTHERS]), counts, by="area")
    ax = jd.plots.parity(fit, 15, 50, select={"area": "b"})
    ages, edges = tops(ax)
    assert_allclose(edges[0], np.exp(-(0.2 + CHILDLESS) * (ages - 15)), atol=1e-6)
    assert ax.get_title() == "b"
    with pytest.raises(jd.InputError, match=r"2 populations.*`select`, as in \{'area': 'a'\}"):
        jd.plots.parity(fit, 15, 50)


def test_net_gross_and_purged_births_are_their_closed_forms():
    ax = jd.plots.net_gross_purged(MODEL, 15, 50)
    t, leaving = ax.lines[0].get_xdata() - 15, BIRTH + CHILDLESS
    net = BIRTH / leaving * -np.expm1(-leaving * t)
    purged = alive(t)[1] * np.exp(-MOTHERS * (35 - t)) / sum(alive(35))
    assert_allclose([line.get_ydata() for line in ax.lines], [net, -np.expm1(-BIRTH * t), purged], atol=1e-6)
    assert [words.split(":")[0] for words in legend(ax)] == ["Net", "Gross", "Purged"]
    assert ax.get_ylabel() == "Expected births (per woman)"
    with pytest.raises(jd.InputError, match="not purged"):
        jd.plots.net_gross_purged(MODEL.purged(50.0), 15, 50)


def check_diagram(ax, living, moves):
    """Each move has one arrow, from its source's box to its target's, which passes through no box."""
    boxes = dict(zip(living, (box.get_bbox() for box in ax.patches[: len(living)]), strict=True))
    assert [text.get_text().replace("\n", ", ").replace("\\$", "$") for text in ax.texts[: len(living)]] == living
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes.values(), 2))
    arrows = [(*line.get_gid().split(" → "), line.get_xydata()) for line in ax.lines]
    assert sorted(arrow[:2] for arrow in arrows) == sorted(moves)
    for source, target, points in arrows:
        assert boxes[source].padded(0.05).contains(*points[0])
        assert target not in boxes or boxes[target].padded(0.15).contains(*points[-1])
        assert not any(box.padded(-1e-9).count_contains(points) for box in boxes.values())


def test_the_diagram_of_four_statuses_by_six_parities():
    statuses = ["single", "married", "widowed", "divorced"]
    changes = [("single", "married"), *(pair for s in statuses[2:] for pair in (("married", s), (s, "married")))]
    model = jd.models.marital({s: [0.1] * 5 for s in statuses}, dict.fromkeys(changes, 0.1), mortality=0.01)
    name = "{}, parity {}".format
    living = [name(s, m) for s in statuses for m in range(6)]
    moves = [(name(s, m), name(s, m + 1)) for s in statuses for m in range(5)]
    moves += [(name(a, m), name(b, m)) for a, b in changes for m in range(6)] + [(s, f"dead, {s}") for s in living]
    ax = jd.plots.states(model)
    check_diagram(ax, living, moves)
    assert legend(ax) == ["Birth", "Change of status", "Death"]


@pytest.mark.parametrize("seed", range(4))
def test_the_diagram_of_any_model(seed):
    rng, names = np.random.default_rng(seed), ["$1 to $2", "b", "c", "d", "e"]
    pairs = [pair for pair in itertools.product(names, [*names, "dead"]) if pair[0] != pair[1] and rng.random() < 0.35]
    moves = [(names[0], names[0]), *pairs]
    model = jd.Model({(*moves[0], "relapse"): 0.1} | dict.fromkeys(pairs, 0.1))
    ax = jd.plots.states(model)
    check_diagram(ax, list(model.states), moves)
    assert {names[0], "relapse"} <= set(printed(ax))
