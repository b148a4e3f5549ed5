"""Pollard's σ and its gradient for many simulated populations, against SciPy's brentq with finite differences.

    python benchmarks/joint_rate.py [POPULATIONS]

The peer's time is measured on a sample of the populations and scaled up.
"""

import sys

import jax
import numpy as np
from harness import heading, report, timed
from scipy.optimize import brentq

import jaxdemog as jd
from jaxdemog.forces import Hadwiger, Makeham, Piecewise

jax.config.update("jax_enable_x64", True)
SAMPLE, CHUNK = 200, 250

# The peer's quadrature: the fewest Gauss nodes, in steps of 8, that give it the accuracy checked below.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)
AGES, WEIGHTS = 55 + 50 * NODES, 50 * WEIGHTS


class Laws:
    """Hadwiger fertility and Makeham mortality for each sex: 12 parameters."""

    centre = np.array([1.15, 33.0, 7.0, 6e-5, 0.09, 3e-3, 1.25, 29.0, 6.0, 3e-5, 0.095, 2.5e-3])

    @staticmethod
    def forces(p):
        return Hadwiger(*p[0:3]), Makeham(*p[3:6]), Hadwiger(*p[6:9]), Makeham(*p[9:12])

    @staticmethod
    def masses(tfr, mean, sd, a, b, c):
        fertility = tfr * (mean / AGES) ** 1.5 * np.exp(-mean * (AGES - mean) ** 2 / (2 * sd**2 * AGES))
        return WEIGHTS * fertility / (sd * np.sqrt(2 * np.pi)) * np.exp(-c * AGES - a / b * np.expm1(b * AGES))

    @classmethod
    def root(cls, p):
        men, women = cls.masses(*p[:6]), cls.masses(*p[6:])

        def equation(rate):
            discount = np.exp(-rate * AGES)
            return np.log((men @ discount) * (women @ discount))

        return brentq(equation, -0.1, 0.1, xtol=1e-15)


class Tables:
    """Pollard's Table 7 as piecewise-constant forces: 34 rates. The peer integrates in closed form."""

    table = jd.examples.australia_1944()
    centre = np.concatenate([force.rates for force in table])
    ends = np.cumsum([0, *(len(force.rates) for force in table)])

    def __init__(self):
        self.layout = []
        for i in (0, 2):
            fertility, mortality = self.table[i].edges, self.table[i + 1].edges
            cuts = np.union1d(fertility, mortality)
            f, m = (np.searchsorted(e, cuts[:-1], side="right") - 1 for e in (fertility, mortality))
            self.layout.append((cuts[:-1], np.diff(cuts), f >= 0, self.ends[i] + f, self.ends[i + 1] + m))

    def forces(self, p):
        return [Piecewise(force.edges, p[a:b]) for force, a, b in zip(self.table, self.ends, self.ends[1:])]  # noqa: B905

    def root(self, p):
        sexes = []
        for start, width, fertile, f, m in self.layout:
            hazard = p[m] * width
            sexes.append((start, width, p[m], fertile * p[f] * np.exp(hazard - hazard.cumsum())))

        def equation(rate):
            men, women = (w @ (np.exp(-rate * x) * -np.expm1(-(mu + rate) * h) / (mu + rate)) for x, h, mu, w in sexes)
            return np.log(men * women)

        return brentq(equation, -0.1, 0.1, xtol=1e-15)


def peer(case, parameters):
    """Forward differences, the cheapest kind: one more root for each parameter."""
    roots, gradients = np.empty(len(parameters)), np.empty_like(parameters)
    for i, p in enumerate(parameters):
        roots[i] = case.root(p)
        gradients[i] = [(case.root(p + h) - roots[i]) / h.sum() for h in np.diag(1e-6 * p)]
    return roots, gradients


def compare(name, case, count):
    parameters = case.centre * np.random.default_rng(0).uniform(0.85, 1.15, (count, len(case.centre)))
    one = jax.value_and_grad(lambda p: jd.reproduction.joint_rate(*case.forces(p)))
    # Chunks stay in the processor's cache.
    ours = jax.jit(lambda parameters: jax.lax.map(one, parameters, batch_size=CHUNK))

    sample = parameters[:SAMPLE]
    theirs = timed(lambda: peer(case, sample), repeats=2)
    timing = timed(lambda: ours(parameters), repeats=3)
    roots, gradients = map(np.asarray, timing.result)
    assert np.isfinite(gradients).all()
    np.testing.assert_allclose(roots[:SAMPLE], theirs.result[0], rtol=0, atol=1e-7)
    np.testing.assert_allclose(gradients[:SAMPLE] * sample, theirs.result[1] * sample, rtol=0, atol=1e-6)

    print(f"{name}, {len(case.centre)} parameters")
    report("jaxdemog, warm", timing.warm, note=f"first call {timing.first:.1f} s")
    report("SciPy brentq and finite differences", theirs.warm * count / len(sample), timing.warm, "scaled")


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    heading(f"{count:,} joint rates with gradients")
    compare("Tabulated rates", Tables(), count)
    compare("Hadwiger and Makeham laws", Laws(), count)
