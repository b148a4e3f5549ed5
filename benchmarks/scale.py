"""Ten thousand to a million simulated populations from Parquet, each size in a fresh process with nothing cached."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import simulated
from harness import FIRST_RELEASE, heading, in_a_process, report

BLOCK = 10_000
RUN = """
    import sys, time, harness, jaxdemog as jd
    start = time.perf_counter()
    jd.fit_in_parts(jd.forces.Hadwiger, sys.argv[1], "area", sys.argv[2])
    print([time.perf_counter() - start, harness.peak_gigabytes()])
"""


def write(path, populations):
    truths = []
    with pq.ParquetWriter(path, pa.Schema.from_pandas(simulated.births(1)[0])) as writer:
        for first in range(0, populations, BLOCK):
            counts, truth = simulated.births(BLOCK, first)
            writer.write_table(pa.Table.from_pandas(counts))
            truths.append(truth)
    return np.vstack(truths)


def main():
    for populations in (10_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            counts, parts = Path(folder, "counts.parquet"), Path(folder, "parts")
            truth = write(counts, populations)
            seconds, gigabytes = in_a_process(RUN, counts, parts)
            earlier = populations == 10**6 and in_a_process(RUN, counts, Path(folder, "earlier"), release=FIRST_RELEASE)
            result = pd.read_parquet(parts, columns=["status", "tfr", "tfr_se"])
        assert set(result["status"]) == {"converged"}
        assert 0.94 < np.mean(abs(result["tfr"] - truth[:, 0]) < 1.96 * result["tfr_se"]) < 0.96
        report(f"{populations:,} populations", seconds, note=f"peak memory {gigabytes:.2f} GB")
        if earlier:
            report("the same, first release", earlier[0], seconds, f"peak memory {earlier[1]:.2f} GB")
    heading("Above: Hadwiger's law from Parquet, in parts")  # last, so that this process leaves the accelerator free


if __name__ == "__main__":
    main()
