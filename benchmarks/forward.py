"""The forward equations for 11 parities under the user's own jit and vmap, against stock Diffrax and SciPy.

We keep our default tolerance. A peer gets the loosest, in steps of a factor of 2, at which its probabilities are as
accurate as ours. Diffrax's gradients are also timed at an error of 1e-6, which is all that our default promises.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import heading, in_turns, report, report_ours, timed
from scipy.integrate import solve_ivp

import jaxdemog as jd
from jaxdemog.forces import Hadwiger

jax.config.update("jax_enable_x64", True)
POPULATIONS, SAMPLE, FIRST, LAST = 2048, 64, 12.0, 55.0


def derivative(x, p, theta, xp):
    tfr, mean, sd = theta
    flows = (
        p[:-1]
        * tfr
        * (mean / x)
        * xp.sqrt(mean / (2 * np.pi * x))
        / sd
        * xp.exp(-mean * (x - mean) ** 2 / (2 * sd**2 * x))
    )
    return xp.concatenate([-flows[:1], flows[:-1] - flows[1:], flows[-1:]])


def by_scipy(theta, tolerance, method="RK45"):
    solution = solve_ivp(
        derivative, (FIRST, LAST), np.eye(11)[0], method, args=(theta, np), rtol=tolerance, atol=tolerance
    )
    return solution.y[:, -1]


def by_diffrax(theta, tolerance):
    term, controller = (
        diffrax.ODETerm(lambda x, p, theta: derivative(x, p, theta, jnp)),
        diffrax.PIDController(tolerance, tolerance),
    )
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), FIRST, LAST, None, jnp.eye(11)[0], theta, stepsize_controller=controller
    ).ys[0]


def by_us(theta):
    return jd.measures.parity_distribution(jd.models.parity([Hadwiger(*law) for law in theta.T]), FIRST, LAST)


def parameters(populations, forces=10):
    return np.random.default_rng(0).uniform([[1], [24], [4]], [[3], [32], [6]], (populations, 3, forces))


def gradient(distribution):
    return jax.jit(jax.vmap(jax.grad(lambda theta: distribution(theta) @ np.arange(11.0))))


def main():
    heading(f"Forward equations, 11 parities, {POPULATIONS:,} simulated populations")
    theta = parameters(POPULATIONS)
    stock = jax.jit(jax.vmap(by_diffrax, (0, None)))
    truth = np.asarray(stock(theta, 1e-12))
    np.testing.assert_allclose(truth[0], by_scipy(theta[0], 1e-12, "DOP853"), atol=1e-9)

    def loosest(solve, rows, error):
        return next(t for t in 9e-5 / 2.0 ** np.arange(20) if abs(solve(t) - truth[:rows]).max() < error)

    mine = jax.jit(jax.vmap(by_us))
    values = timed(lambda: mine(theta), 10)
    error = abs(values.result - truth).max()
    warm = report_ours("values", values, f"default tolerance, largest error {error:.0e}")
    equal, loose = (loosest(lambda t: stock(theta, t), POPULATIONS, allowed) for allowed in (error, 1e-6))
    report("Diffrax Tsit5, values", timed(lambda: stock(theta, equal), 10).warm, warm, f"tolerance {equal:.0e}")
    scipy_tolerance = loosest(lambda t: np.array([by_scipy(row, t) for row in theta[:SAMPLE]]), SAMPLE, error)
    scipy = timed(lambda: [by_scipy(row, scipy_tolerance) for row in theta[:SAMPLE]], 2)
    report("SciPy solve_ivp", scipy.warm * POPULATIONS / SAMPLE, warm, f"scaled up from {SAMPLE}")

    mine = gradient(by_us)
    ours = timed(lambda: mine(theta))
    report("gradients, first call", ours.first)
    for name, tolerance in {"gradients": equal, "gradients, error 1e-6": loose}.items():
        peer = gradient(lambda theta, tolerance=tolerance: by_diffrax(theta, tolerance))
        first = timed(lambda peer=peer: peer(theta), 0)
        np.testing.assert_allclose(ours.result, first.result, atol=2e-5)
        warm, theirs = in_turns(lambda: mine(theta), lambda peer=peer: peer(theta))
        report(f"{name}, warm", warm)
        report(f"Diffrax Tsit5, {name}", theirs.warm, warm, f"first call {first.first:.1f} s")

    def births(level, parities):
        return jd.measures.expected_births(jd.models.age(Hadwiger(level, 28.0, 5.0), parities=parities), FIRST, LAST)

    for parities in (64, 256, 1024):
        solve = jax.jit(jax.vmap(lambda level, parities=parities: births(level, parities)))
        timing = timed(lambda solve=solve: solve(np.linspace(1, 3, 64)))
        report(
            f"64 populations of {parities:,} parities",
            timing.warm,
            note=f"{timing.warm / 64 / parities * 1e6:.2f} us a move",
        )


if __name__ == "__main__":
    main()
