"""The whole command from a cold start, beside importing JAX and pandas, and beside R for one small fit."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import simulated
from harness import DATA, ROOT, heading, report, rscript, timed


def main():
    with tempfile.TemporaryDirectory() as folder:
        folder = Path(folder)

        def python(*arguments, cache="cache"):
            environment = os.environ | {"JAXDEMOG_CACHE": str(folder / cache), "PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run([sys.executable, *map(str, arguments)], env=environment, check=True, capture_output=True)

        def fit(*arguments, cache="cache"):
            python("-m", "jaxdemog", "fit", *arguments, "--force", "hadwiger", "-o", folder / "out.csv", cache=cache)

        if (DATA / "hfd").is_dir():
            files, source = [DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt", "--by", "Code,Year"], "HFD"
        else:
            simulated.births(2244)[0].to_csv(folder / "all.csv", index=False)
            files, source = [folder / "all.csv", "--by", "area"], "simulated"
        heading(f"Whole processes. `jaxdemog fit` has Hadwiger's law and 2,244 {source} populations")
        imports = timed(lambda: python("-c", "import jax, pandas"))
        report("python -c 'import jax, pandas'", imports.warm)

        def first_and_later(name, run):
            """The machine's speed drifts, so the imports are timed again beside each."""
            first = min(timed(lambda i=i: run(f"{name} {i}"), 0).first for i in range(2))
            unit = timed(lambda: python("-c", "import jax, pandas"), 2).warm
            later = timed(lambda: run(f"{name} 0"), 2).warm
            report(f"{name}, first run", first, note=f"{first / unit:.1f} times the imports")
            report(f"{name}, later runs", later, note=f"{later / unit:.1f} times the imports")

        first_and_later("jaxdemog fit", lambda cache: fit(*files, cache=cache))
        assert pd.read_csv(folder / "out.csv")["status"].tolist() == ["converged"] * 2244
        if source == "HFD":
            parity = "parity", DATA / "hfd/DEUTEbirthsRRbo.txt", DATA / "hfd/DEUTEexposRRpa.txt", "--by", "Year"
            first_and_later("jaxdemog parity", lambda cache: python("-m", "jaxdemog", *parity, cache=cache))
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
        first_and_later(
            "the README's example",
            lambda cache: python("-c", example.replace("readme.png", str(folder / "readme.png")), cache=cache),
        )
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
