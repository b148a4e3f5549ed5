"""Tabulating simulated episodes, beside R's survival::pyears. Also the memory for 20 million."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from harness import heading, report, rscript, timed

import jaxdemog as jd

ROWS, LARGE_ROWS, PARITIES = 2_000_000, 20_000_000, 6
DURATIONS = [0, 1, 2, 3, 4, 6, 10, 30]
CASES = {
    "age in five-year bands": {"age": list(range(15, 70, 5))},
    "age in single years": {"age": list(range(15, 66))},
    "three clocks, five-year bands": {
        "age": list(range(15, 70, 5)),
        "year": list(range(1970, 2040, 5)),
        "since_birth": DURATIONS,
    },
    "three clocks, single years": {
        "age": list(range(15, 66)),
        "year": list(range(1970, 2036)),
        "since_birth": DURATIONS,
    },
}

# A process of its own, so that its peak is that of tabulating alone.
FROM_FILE = """
import sys, time
import jaxdemog as jd
start = time.perf_counter()
counts = jd.tabulate(sys.argv[1], event="event", by="parity", clocks={clocks})
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak) * 1024, counts.events.sum(), counts.exposure.sum())
"""


def simulated(rows, seed=0):
    """Birth intervals of three years on average, a fifth of them entered late."""
    rng = np.random.default_rng(seed)
    columns = {
        "parity": rng.integers(0, PARITIES, rows),
        "age": rng.uniform(15, 45, rows),
        "year": rng.uniform(1970, 2015, rows),
        "since_birth": rng.uniform(0, 10, rows) * (rng.random(rows) < 0.2),
        "length": rng.exponential(3, rows).clip(max=20),
        "event": rng.random(rows) < 0.6,
    }
    return pd.DataFrame(columns)


def beside_pyears(name, episodes, path, clocks):
    ours = timed(lambda: jd.tabulate(episodes, event="event", by="parity", clocks=clocks))
    report(name, ours.warm, note=f"{len(ours.result):,} cells")
    edges = [f"{name}={','.join(map(str, edges))}" for name, edges in clocks.items()]
    if (printed := rscript("tabulate.R", path, len(episodes), *edges, packages=["survival"])) is None:
        return
    seconds, *cells = map(float, printed.split())
    theirs = np.reshape(cells, (PARITIES, *(len(edges) - 1 for edges in clocks.values()), 2), order="F")
    counts, dense = ours.result, np.zeros_like(theirs)
    cell = (counts.parity, *(np.searchsorted(edges, counts[name]) for name, edges in clocks.items()))
    dense[cell] = counts[["events", "exposure"]]
    np.testing.assert_allclose(dense, theirs, rtol=1e-9, atol=1e-6)
    report(f"R pyears, {name}", seconds, ours.warm)


def from_parquet(path):
    expected = np.zeros(2)
    with pq.ParquetWriter(path, pa.Schema.from_pandas(simulated(1))) as writer:
        for seed in range(LARGE_ROWS // ROWS):
            part = simulated(ROWS, seed)
            writer.write_table(pa.Table.from_pandas(part))
            expected += part.event.sum(), part["length"].sum()
    code = FROM_FILE.format(clocks=CASES["three clocks, single years"])
    seconds, peak, *totals = map(float, subprocess.check_output([sys.executable, "-c", code, path], text=True).split())
    np.testing.assert_allclose(totals, expected, rtol=1e-9)
    report(f"{LARGE_ROWS:,} episodes from Parquet", seconds, note=f"peak memory {peak / 1e9:.2f} GB")


def main():
    heading(f"Tabulating {ROWS:,} simulated episodes by parity")
    episodes = simulated(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "episodes.bin"
        episodes.to_numpy(float).T.tofile(path)
        for name, clocks in CASES.items():
            beside_pyears(name, episodes, path, clocks)
        if sys.platform == "linux":  # where the peak memory can be read
            from_parquet(Path(folder) / "episodes.parquet")


if __name__ == "__main__":
    main()
