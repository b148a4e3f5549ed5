import time
from typing import Annotated

import typer

from .._core.progress import clear_progress
from . import common


def demo(
    populations: Annotated[int, typer.Option(min=1, max=100_000, help="How many populations to simulate.")] = 2000,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same data.")] = 0,
    plot: common.Plot = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Fit a batch of simulated populations, and show the estimates beside the truth. It needs no file."""
    import numpy as np
    import pandas as pd

    from .. import examples, measures, models
    from .._core.precision import precision
    from .._jobs.by_age.reproduction import reproduction_table
    from .._jobs.fitting.fit import fit
    from ..forces import Force, Hadwiger, Makeham

    def surviving_births(fertility: Force) -> object:
        return measures.expected_births(models.age(fertility, Makeham(5e-5, 0.09, 2e-3), parities=1), 0.0, 50.0)

    rng, ages, women = np.random.default_rng(seed), np.arange(15.0, 50), 2000
    law = Hadwiger(*(rng.uniform(lo, hi, populations) for lo, hi in ((1.2, 3.5), (25, 32), (4.5, 6.5))))  # pyright: ignore
    with precision(dtype):
        rates = (law(ages) + 4 * law(ages + 0.5) + law(ages + 1)) / 6  # Simpson's rule over each year of age
        births = rng.poisson(women * np.asarray(rates))
        truth = law.parameters | {"net births": np.asarray(surviving_births(law))}
    cells = pd.MultiIndex.from_product([range(1, populations + 1), ages], names=["population", "age"])
    counts = cells.to_frame(index=False).assign(age_width=1.0, events=births.ravel(), exposure=women)

    clear_progress()
    typer.echo(f"Simulated data: births in {populations:,} populations, each with {women:,} women at every age.")
    began = time.perf_counter()
    fitted = fit(Hadwiger, counts, by="population", dtype=dtype)
    converged, seconds = np.sum(fitted.status == "converged"), time.perf_counter() - began
    typer.echo(f"Fitted Hadwiger's law to them all in {seconds:.1f} s, with compilation: {converged:,} converged.\n")

    if plot is not None:
        common.plotting().draw_fit(fitted, counts, plot, "Simulated births and Hadwiger's law")
    table = fitted.estimate(
        lambda f: {name: getattr(f, name) for name in law.parameters} | {"net births": surviving_births(f)}
    )
    table.insert(2, "truth", np.column_stack(list(truth.values())).ravel())
    common.show(table.head(3 * len(truth)).rename(columns={"value": "estimate"}).round(4))
    inside = np.asarray(table["truth"].between(table["lower"], table["upper"])).reshape(-1, len(truth))
    covered = dict(zip(truth, np.mean(inside, axis=0), strict=True))
    typer.echo("\nNet births allow for mortality, and come from solving the forward equations.")
    typer.echo("The 95% intervals cover the truth in " + ", ".join(f"{v:.1%} ({k})" for k, v in covered.items()) + ".")

    joint = reproduction_table(examples.pollard_table(7), sex_ratio=1.045, father_factor=1.04532, dtype=dtype).iloc[0]
    typer.echo(
        f"\nReal data, Australia in 1944 (Pollard 1948): men grow by {joint.male_rate:.3%} a year and women by "
        f"{joint.female_rate:.3%}.\nThe joint rate σ is {joint.joint_rate:.4%}, which Pollard gives as 0.592%."
    )
