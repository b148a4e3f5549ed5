"""Saving and loading, and the files of released formats, which must always open."""

import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd
from jaxdemog import forces as F
from jaxdemog._results.encoding import decode, encode
from tests.forces.test_conformance import EXAMPLES

pytestmark = [pytest.mark.main_job, pytest.mark.remarks("boundary", "few-events", "forces-held")]

SAVED = Path(__file__).with_name("saved")
COUNTS = pd.DataFrame(
    {"area": pd.Categorical(["=x", "=x", "Ø", "Ø"]), "parity": [0, 1] * 2, "events": [9.0, 4, 16, 0], "exposure": 100.0}
)


@pytest.fixture(scope="module")
def fit():
    return jd.fit(jd.models.parity([F.Constant(0.1)] * 2, F.Makeham(5e-5, 0.09, 1e-3)), COUNTS, "area")


@pytest.mark.remarks("statuses")
def test_a_fit_survives_a_round_trip(fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    loaded = jd.load(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    pd.testing.assert_frame_equal(loaded.history, fit.history)
    assert (repr(loaded), loaded._repr_html_()) == (repr(fit), fit._repr_html_())
    assert "Makeham: a exp(b x) + c" in repr(loaded)
    assert "1 converged, 1 boundary" in loaded._repr_html_()
    np.testing.assert_allclose(loaded.estimate(lambda m: m.forces["fertility_0"].rate)["se"], [0.03, 0.04])


def everything():
    """One of each kind of component, by the names under which the released format holds them."""
    laws = {name: law for name, (law, _) in EXAMPLES.items() if name != "function"}
    laws["function"] = F.Function(linear, {"a": 0.01}, positive=["a"], breaks=[20.0])
    laws["effects"] = F.Effects(income=0.1, area={"town": 0, "country": 0.3})
    laws["neural"] = F.Neural({"age": (15, 50)}, width=3)
    laws["model"] = jd.models.marital({"s": [0.1], "m": [laws["gamma"]]}, {("s", "m"): laws["hernes"]}, 0.01).purged(
        50.0
    )
    laws["brass"] = jd.brass.Brass.of(2.0, 10.0)
    laws["conception"] = jd.conception.Conception(
        F.Constant(2.4), F.Constant(0.25), after_loss=0.3, gestation=0.75, postpartum=0.5
    )
    return laws


def linear(x, a):
    return a * x


def same(a, b):
    return jax.tree.structure(a) == jax.tree.structure(b) and all(
        map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b))
    )


def test_every_component_is_encoded_whole():
    for name, component in everything().items():
        arrays = {}
        assert same(decode(json.loads(json.dumps(encode(component, arrays))), arrays, {"linear": linear}), component), (
            name
        )


@pytest.mark.remarks("statuses")
def test_format_1_opens():
    fit = jd.load(SAVED / "format-1-counts.zip")
    frame = fit.to_frame()
    assert frame[["area", "status"]].to_numpy().tolist() == [["=x", "converged"], ["Ø", "boundary"]]
    np.testing.assert_allclose(frame[["fertility_0.rate", "fertility_0.rate_se"]], [[0.09, 0.03], [0.16, 0.04]])
    np.testing.assert_allclose(fit.estimate(lambda m: m.forces["fertility_0"].rate)["se"], [0.03, 0.04])

    with pytest.raises(jd.InputError, match=r"functions=\{'linear'"):
        jd.load(SAVED / "format-1-components.zip")
    calibrated = jd.load(SAVED / "format-1-components.zip", functions={"linear": linear})
    assert calibrated.targets["value"].item() == pytest.approx(0.1)
    for name, component in everything().items():
        if name in calibrated.model:
            for key, value in component.parameters.items():
                np.testing.assert_allclose(calibrated.model[name].parameters[key], value, rtol=1e-6, err_msg=name)


@pytest.mark.remarks("statuses")
def test_format_2_opens():
    fit = jd.load(SAVED / "format-2-counts.zip")
    table = fit.estimate(lambda m: m.forces["fertility_1"].rate)
    assert list(table["status"]) == ["converged", "boundary"]
    expected = [[0.04, 0.02, 0.04 * np.exp(1.959964 / 2)], [0, np.nan, 1.959964**2 / 200]]
    np.testing.assert_allclose(table[["value", "se", "upper"]], expected, rtol=1e-4)


def test_failures_are_plain_and_leave_the_old_file(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.zip"
    fit.save(path)
    before = path.read_bytes()

    def disk_full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(jd.InputError, match="No space left"):
        fit.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])

    path.write_bytes(before[: len(before) // 2])
    with pytest.raises(jd.InputError, match="is damaged"):
        jd.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "jaxdemog fit", "version": 99}))
    with pytest.raises(jd.InputError, match="Upgrade jaxdemog"):
        jd.load(path)
