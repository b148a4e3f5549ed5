"""The duration solver against jact at an error of 1e-6, and its cost with two durations."""

import resource

import jax
import jax.numpy as jnp
import numpy as np
from harness import heading, optional, report, report_ours, timed
from scipy.integrate import quad

import jaxdemog as jd
from jaxdemog.forces import CoaleMcNeil, Constant, Gompertz, Hadwiger, Makeham, Piecewise

jax.config.update("jax_enable_x64", True)
FIRST, YEARS, LEVELS = 40.0, 30, np.linspace(0.5, 2, 32)


def two_durations():
    after_birth, in_status = (
        Piecewise([0.75, 2.5, 99], [1.5, 0.7]).on("since_birth"),
        Gompertz(1.0, -0.05).on("since_status"),
    )
    levels = {"single": 0.2, "married": 1.0, "divorced": 0.4, "widowed": 0.3}
    fertility = {
        s: [Hadwiger(3 * c, 26, 5) * in_status] + [Hadwiger(6 * c, 29, 6) * after_birth * in_status] * 4
        for s, c in levels.items()
    }
    nuptiality = {
        ("single", "married"): CoaleMcNeil(0.9, 25, 5),
        ("married", "divorced"): Piecewise([0, 5, 99], [0.03, 0.01]).on("since_status"),
        ("married", "widowed"): Gompertz(1e-4, 0.09),
        ("divorced", "married"): Gompertz(0.2, -0.1).on("since_status"),
        ("widowed", "married"): Constant(0.05),
    }
    model = jd.models.marital(fertility, nuptiality, Makeham(5e-5, 0.09, 1e-3))
    ours = timed(lambda: jd.measures.expected_births(model, 15, 50), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    error = abs(ours.result - jd.measures.expected_births(model, 15, 50, tolerance=1.2e-5))
    assert error < 1e-4
    report_ours("two durations, 4 statuses, 6 parities", ours, f"{error:.0e} from half the step; peak {peak:.2f} GB")


def exact(level):
    """Healthy and disabled after 30 years."""

    def healthy(t):
        return np.exp(-level * 5e-4 / 0.07 * np.exp(0.07 * FIRST) * np.expm1(0.07 * t) - 0.005 * t)

    def onset(t):
        return (
            healthy(t)
            * level
            * 5e-4
            * np.exp(0.07 * (FIRST + t))
            * np.exp(0.6 * np.expm1(-0.5 * (YEARS - t)) - 0.03 * (YEARS - t))
        )

    return healthy(YEARS), quad(onset, 0, YEARS, epsabs=1e-12)[0]


def by_us(level, tolerance):
    disabled = Makeham(0.3, -0.5, 0.03).on("since_status")
    model = jd.Model(
        {
            ("healthy", "disabled"): Gompertz(level * 5e-4, 0.07),
            ("healthy", "dead"): 0.005,
            ("disabled", "dead"): disabled,
        }
    )
    return jd.measures.state_probabilities(model, FIRST, FIRST + YEARS, tolerance=tolerance)[:2]


def by_jact(jact):
    forces = {
        ("healthy", "disabled"): lambda t, d, **given: given["level"][:, None] * 5e-4 * jnp.exp(0.07 * (FIRST + t)),
        ("healthy", "dead"): lambda t, d, **given: jnp.asarray(0.005),
        ("disabled", "dead"): lambda t, d, **given: 0.3 * jnp.exp(-0.5 * d) + 0.03,
    }
    model = jact.StateSpace(states=["healthy", "disabled", "dead"], transitions=list(forces)).build(transitions=forces)

    def solve(steps):
        result = model.solve(
            initial="healthy",
            horizon=YEARS,
            steps_per_unit=steps,
            record_every=YEARS * steps,
            level=jnp.asarray(LEVELS),
        )
        return result.probability[-1, :, :2]

    return solve


def main():
    heading("The duration solver")
    two_durations()
    truth = np.array([exact(level) for level in LEVELS])
    # Like jact below, we take the fewest steps that will do. The last tolerance is the default.
    for tolerance in (1e-3, 1e-4, 1e-5):
        solve = jax.jit(jax.vmap(lambda level, tolerance=tolerance: by_us(level, tolerance)))
        ours = timed(lambda solve=solve: solve(LEVELS))
        if (error := abs(ours.result - truth).max()) < 1e-6:
            break
    assert error < 1e-6
    warm = report_ours(
        f"one duration, {len(LEVELS)} populations", ours, f"tolerance {tolerance:.0e}; error {error:.0e}"
    )
    if jact := optional("jact"):
        solve = by_jact(jact)
        # Its error falls as the square of the step, which tells the fewest steps that will do.
        steps = int(8 * np.sqrt(abs(solve(8) - truth).max() / 1e-6)) + 1
        peer = timed(lambda: solve(steps), 3)
        error = abs(peer.result - truth).max()
        assert error < 1.1e-6
        report("jact", peer.warm, warm, f"{steps} steps a year; largest error {error:.0e}")


if __name__ == "__main__":
    main()
