"""The mixture and the gamma law for the whole Human Fertility Database, against the second release.

It also counts what a fit moves and computes with an accelerator's chunks, which needs no accelerator.
"""

import warnings

import numpy as np
from harness import DATA, SECOND_RELEASE, heading, in_a_process, report

import jaxdemog as jd
from jaxdemog._engine import chunks, plans

FILES = DATA / "hfd/birthsRR.txt", DATA / "hfd/exposRR.txt"
RUN = """
    import json, sys, jaxdemog as jd
    from harness import timed
    counts, law = jd.read_counts(*sys.argv[2:]), getattr(jd.forces, sys.argv[1])
    timing = timed(lambda: jd.fit(law, counts, ["Code", "Year"]).to_frame(), 2)
    print(json.dumps([timing.first, timing.warm, timing.result[["status", "deviance"]].to_dict("list")]))
"""


def main():
    if not FILES[0].exists():
        print("skipped: set JAXDEMOG_DATA")
        return
    heading("Hard laws for 2,244 HFD populations")
    for law in ("HadwigerMixture", "Gamma"):
        first, warm, table = in_a_process(RUN, law, *FILES)
        report(f"{law}, first call", first)
        report(f"{law}, warm", warm)
        if earlier := in_a_process(RUN, law, *FILES, release=SECOND_RELEASE):
            assert table["status"].count("converged") >= earlier[2]["status"].count("converged")
            assert np.all(np.array(table["deviance"]) <= np.array(earlier[2]["deviance"]) * (1 + 1e-6))
            report(f"{law}, second release", earlier[1], warm, f"first call {earlier[0]:.1f} s")

    warnings.simplefilter("ignore", jd.Remark)
    plans.is_accelerator = lambda device: True
    jd.fit(jd.forces.Gamma, jd.read_counts(*FILES), ["Code", "Year"])
    traffic = chunks.TRAFFIC
    print(
        f"  Gamma in an accelerator's chunks: {traffic['bytes'] / 1e6:.1f} MB in {traffic['transfers']} transfers; "
        f"{traffic['active'] / traffic['computed']:.0%} of the rows computed were active"
    )


if __name__ == "__main__":
    main()
