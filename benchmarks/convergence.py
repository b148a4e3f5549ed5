"""How often each law converges on the real data, and how near the two-hump mixture comes to multi-start SciPy.

python benchmarks/convergence.py [POPULATIONS FOR SCIPY]
"""

import sys
import warnings

import numpy as np
from harness import DATA
from scipy import optimize, special
from simulated import hadwiger

import jaxdemog as jd
from jaxdemog.forces._law import law_named

FERTILITY = ["hadwiger", "hadwiger-mixture", "gamma", "beta", "peristera-kostaki-1", "peristera-kostaki-2", "spline"]
RUNS = [(name, 12, 56) for name in [*FERTILITY, "schmertmann", "coale-trussell"]] + [
    ("schmertmann", 15, 50),
    ("coale-trussell", 15, 50),
]
RUNS += [(name, 0, 111) for name in ("gompertz", "makeham", "siler", "kannisto", "heligman-pollard")]
NODES, WEIGHTS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18


def best_by_scipy(age, events, exposure, rng, starts=10):
    x, rate = age[:, None] + NODES, events / exposure
    mean = rate @ x[:, 1] / rate.sum()

    def residuals(u):
        p = np.exp(u)
        mu = exposure * ((hadwiger(x, *p[:3]) + hadwiger(x, *p[3:])) @ WEIGHTS)
        return np.nan_to_num(
            np.sign(events - mu) * np.sqrt(2 * abs(special.kl_div(events, mu + 1e-300))), nan=1e6, posinf=1e6
        )

    def start():
        share, (early, late), widths = rng.uniform(0.05, 0.95), rng.uniform(0, 8, 2), rng.uniform(1.5, 6, 2)
        return np.log([share * rate.sum(), mean - early, widths[0], (1 - share) * rate.sum(), mean + late, widths[1]])

    return min(2 * optimize.least_squares(residuals, start(), method="lm", max_nfev=1000).cost for _ in range(starts))


def main():
    warnings.simplefilter("ignore")
    births = jd.read_counts(DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt")
    deaths = jd.read_counts(DATA / "hmd/NOR.Deaths_1x1.txt", DATA / "hmd/NOR.Exposures_1x1.txt", events="Female")
    print("| Law | Ages | Converged | Others | Median deviance |\n|---|---|---|---|---|")
    frames = {}
    for name, lo, hi in RUNS:
        counts, by = (deaths, ["Year"]) if lo == 0 else (births, ["Code", "Year"])
        frame = frames[name] = jd.fit(law_named(name), counts.query("@lo <= age < @hi"), by).to_frame()
        statuses = frame["status"].value_counts()
        others = ", ".join(f"{count:,} `{status}`" for status, count in statuses.items() if status != "converged")
        share, deviance = statuses.get("converged", 0) / len(frame), frame["deviance"].median()
        print(f"| `{name}` | {lo} to {hi - 1} | {share:.1%} | {others} | {deviance:,.0f} |", flush=True)

    rng, groups = np.random.default_rng(0), [cells for _, cells in births.groupby(["Code", "Year"], observed=True)]
    chosen = rng.permutation(len(groups))[: int(sys.argv[1]) if len(sys.argv) > 1 else None]
    best = np.array([best_by_scipy(*groups[i][["age", "events", "exposure"]].to_numpy().T, rng) for i in chosen])
    ratio = frames["hadwiger-mixture"]["deviance"].to_numpy()[chosen] / best
    print(
        f"Of {len(chosen):,} mixtures, {np.sum(ratio > 1.001)} are more than 0.1% worse than SciPy's best of 10 starts,"
    )
    print(f"and {np.sum(ratio < 0.999)} are that much better.")


if __name__ == "__main__":
    main()
