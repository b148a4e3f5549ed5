"""Simulated areas, and other processes."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd


def areas(count, seed=0):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([range(count), [20.0, 25, 30]], names=["area", "age"]).to_frame(index=False)
    return cells.assign(
        age_width=5.0, events=rng.poisson(50, len(cells)) * 1.0, exposure=rng.uniform(400, 600, len(cells))
    )


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True)


def printed(code, *arguments, **environment):
    process = python(code, *arguments, **environment)
    words = process.communicate()[0].split()
    assert process.returncode == 0
    return words


def check(result, counts):
    totals = pd.read_parquet(counts).groupby("area").sum()
    assert result["area"].tolist() == list(range(40))
    np.testing.assert_allclose(result["rate"], totals["events"] / totals["exposure"], rtol=1e-12)
    np.testing.assert_allclose(result["rate_se"], totals["events"] ** 0.5 / totals["exposure"], rtol=1e-9)


def shuffled_file(folder):
    """Forty areas, out of order and in several row groups."""
    path = folder / "counts.parquet"
    areas(40).sample(frac=1, random_state=0).to_parquet(path, row_group_size=25)
    return path
