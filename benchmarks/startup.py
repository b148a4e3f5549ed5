"""The whole command from a cold start, beside importing JAX and pandas, and beside R for one small fit."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import simulated
from harness import DATA, heading, report, rscript, timed


def main():
    with tempfile.TemporaryDirectory() as folder:
        folder = Path(folder)

        def python(*arguments, cache="cache"):
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / cache)}
            subprocess.run([sys.executable, *map(str, arguments)], env=environment, check=True, capture_output=True)

        def fit(*arguments, cache="cache"):
            python("-m", "jaxdemog", "fit", *arguments, "--force", "hadwiger", "-o", folder / "out.csv", cache=cache)

        if (DATA / "hfd").is_dir():
            files, source = [DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt", "--by", "Code,Year"], "HFD"
        else:
            simulated.births(2244)[0].to_csv(folder / "all.csv", index=False)
            files, source = [folder / "all.csv", "--by", "area"], "simulated"
        heading(f"The command `jaxdemog fit --force hadwiger` on 2,244 {source} populations")
        imports = timed(lambda: python("-c", "import jax, pandas")).warm
        firsts = [timed(lambda i=i: fit(*files, cache=f"new{i}"), 0).first for i in range(3)]
        later = timed(lambda: fit(*files, cache="new0"), 4).warm
        assert pd.read_csv(folder / "out.csv")["status"].tolist() == ["converged"] * 2244
        report("python -c 'import jax, pandas'", imports)
        report("first run", min(firsts), note=f"{min(firsts) / imports:.1f} times the imports")
        report("later runs", later, note=f"{later / imports:.1f} times the imports")
        report("jaxdemog --help", timed(lambda: python("-m", "jaxdemog", "--help")).warm)

        simulated.births(1)[0].rename(columns={"area": "population"}).to_csv(folder / "one.csv", index=False)
        ours = timed(lambda: fit(folder / "one.csv", "--groups", "population"), 2)
        report("one small fit, first run", ours.first)
        report("one small fit, later runs", ours.warm)
        peer = timed(lambda: rscript("fit.R", folder / "one.csv"), 2)
        if peer.result:
            assert abs(float(peer.result.split()[1]) - pd.read_csv(folder / "out.csv")["deviance"].item()) < 1e-4
            report("R, one small fit from a cold start", peer.warm, ours.warm)


if __name__ == "__main__":
    main()
