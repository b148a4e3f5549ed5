"""Run the benchmark suite on whatever device JAX finds, and write results.json and results.png.

    python benchmarks/run.py [NAME ...] [--output FOLDER]

Each benchmark has a process of its own, checks its accuracy before it reports a time, and skips a peer that is missing.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
SUITE = [
    "fit",
    "forward",
    "duration",
    "tabulate",
    "panel",
    "frailty",
    "joint_rate",
    "delay",
    "calibration",
    "hard_laws",
    "startup",
    "scale",
    "memory",
    "life_tables",
    "smoothing",
    "surfaces",
    "projection",
    "projections",
    "futures",
    "forecasts",
    "fertility_forecasts",
]


def run(name):
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        log.touch()
        process = subprocess.Popen(
            [sys.executable, HERE / f"{name}.py"],
            env=os.environ | {"JAXDEMOG_BENCHMARK_LOG": str(log), "JAXDEMOG_CACHE": ""},
        )
        _, status, usage = os.wait4(process.pid, 0)
        rows = [json.loads(line) for line in log.read_text().splitlines()]
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"  peak memory of the process, with its peers: {peak / 1e9:.2f} GB{'' if status == 0 else '; FAILED'}\n")
    return {"passed": status == 0, "peak_bytes": peak, "timings": rows}


def plot(results, path):
    from matplotlib.figure import Figure

    peers = [(f"{name}: {t['name']}", t["ratio"]) for name, r in results.items() for t in r["timings"] if t["ratio"]]
    figure = Figure(figsize=(9, 1.2 + 0.27 * len(peers)), layout="constrained")
    ax = figure.subplots()
    ratios = [ratio for _, ratio in peers]
    bars = ax.barh(
        range(len(peers)), [r - 1 for r in ratios], left=1, color=["#0072B2" if r > 1 else "#D55E00" for r in ratios]
    )
    ax.bar_label(bars, [f"{ratio:.3g}" if ratio < 1000 else f"{ratio:,.0f}" for ratio in ratios], padding=3)
    ax.set_yticks(range(len(peers)), [name for name, _ in peers])
    ax.set(xscale="log", xlabel="The peer's time over jaxdemog's (above 1, jaxdemog is faster)", ylim=(len(peers), -1))
    ax.margins(x=0.15)
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SUITE))
    parser.add_argument("--output", type=Path, default=HERE / "results")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SUITE):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(SUITE)}")
    results = {name: run(name) for name in options.names or SUITE}

    from harness import hardware  # only now, or this process would hold the accelerator

    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "results.json").write_text(json.dumps({"hardware": hardware(), "benchmarks": results}, indent=1))
    plot(results, options.output / "results.png")
    print(f"Wrote results.json and results.png to {options.output}")
    sys.exit(not all(result["passed"] for result in results.values()))


if __name__ == "__main__":
    main()
