"""100,000 simulated life tables with intervals: time and peak memory, in a fresh process with no cache."""

from harness import heading, in_a_process, report

CODE = """
    import json, sys, time
    import numpy as np, pandas as pd
    from harness import peak_gigabytes
    import jaxdemog as jd

    areas, ages = 100_000, np.arange(101.0) if sys.argv[1] == "single" else np.r_[0, 1, 5:91:5.0]
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
    middles = ages + widths / 2
    rates = 2e-5 * np.exp(0.1 * middles) + 2e-4 + 0.003 * (ages == 0)
    exposure = 500 * widths * np.exp(-np.cumsum(rates * widths))
    columns = {"area": np.repeat(np.arange(areas), len(ages)), "age": np.tile(ages, areas)}
    columns |= {"age_width": np.tile(widths, areas), "exposure": np.tile(exposure, areas)}
    columns["events"] = np.random.default_rng(0).poisson(rates * exposure, (areas, len(ages))).ravel().astype(float)
    counts = pd.DataFrame(columns | {"age_open": columns["age"] == ages[-1]}, copy=False)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        table = jd.life_table(counts, "area", sex="female")
        seconds.append(time.perf_counter() - start)
        assert table["ex_lower"].notna().all() and len(table) == len(counts)
        del table
    print(json.dumps([*seconds, peak_gigabytes()]))
"""

if __name__ == "__main__":
    heading("100,000 life tables")
    for ages, name in (("abridged", "20 age groups"), ("single", "101 ages")):
        first, warm, gigabytes = in_a_process(CODE, ages)
        report(f"{name}, first call", first)
        report(f"{name}, warm", warm, note=f"peak {gigabytes:.2f} GB")
