"""Calibrating 30 parameters through the forward equations, against SciPy with solve_ivp and finite differences.

The targets are the chances of each of 10 parities at three ages. Both must meet them to 1e-6, relatively.
"""

import jax
import numpy as np
from forward import FIRST, derivative
from harness import SECOND_RELEASE, heading, in_a_process, report, report_ours, timed
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxdemog as jd
from jaxdemog.forces import Hadwiger

jax.config.update("jax_enable_x64", True)
POPULATIONS, SAMPLE, AGES = 256, 8, np.array([27.0, 34.0, 50.0])
START = np.array([np.linspace(3, 5, 10), np.linspace(25, 31, 10), np.full(10, 6.0)])


def by_scipy(theta, tolerance=1e-7):
    options = {"t_eval": AGES, "args": (theta, np), "rtol": tolerance, "atol": tolerance * 1e-3}
    p = solve_ivp(derivative, (FIRST, AGES[-1]), np.eye(11)[0], "DOP853", **options).y.T
    return np.cumsum(p[:, ::-1], axis=1)[:, -2::-1]


def calibrate_by_scipy(target):
    def residuals(u):
        return (by_scipy(np.exp(u).reshape(3, 10)) / target - 1).ravel()

    return np.exp(least_squares(residuals, np.log(START).ravel(), method="lm", diff_step=1e-6).x).reshape(3, 10)


def attainment(model):
    return jd.measures.parity_attainment(model, FIRST, AGES)[:, 1:]


def simulated_targets():
    truths = START * np.random.default_rng(0).lognormal(0, [[0.05], [0.01], [0.03]], (POPULATIONS, 3, 10))
    return np.array([by_scipy(theta, 1e-11) for theta in truths])


def check(thetas, targets):
    for theta, target in zip(thetas, targets, strict=False):
        np.testing.assert_allclose(by_scipy(theta, 1e-11), target, rtol=1e-6, atol=1e-8)


def calibrated(targets):
    start = jd.models.parity([Hadwiger(*law) for law in START.T])
    timing = timed(lambda: jd.calibrate(start, attainment, targets).to_frame(), 1)
    assert set(timing.result["status"]) == {"converged"}
    check(np.stack([timing.result.filter(regex=rf"\.{name}$") for name in ("tfr", "mean", "sd")], axis=1), targets)
    return timing


def main():
    heading(f"Calibrating 30 parameters for {POPULATIONS} simulated populations")
    targets = simulated_targets()
    warm = report_ours("calibrate", calibrated(targets))
    peer = timed(lambda: [calibrate_by_scipy(target) for target in targets[:SAMPLE]], 0)
    check(peer.result, targets)
    report("SciPy least_squares", peer.warm * POPULATIONS / SAMPLE, warm, f"scaled up from {SAMPLE}")
    code = "import calibration as c; timing = c.calibrated(c.simulated_targets()); print([timing.first, timing.warm])"
    if earlier := in_a_process(code, release=SECOND_RELEASE):
        first, warm = in_a_process(code)
        report("second release, first call", earlier[0], first)
        report("second release, warm", earlier[1], warm)


if __name__ == "__main__":
    main()
