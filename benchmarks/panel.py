"""The heart-transplant panel of Sharples et al. (2003), against R's msm, from one start and with standard errors."""

import pandas as pd
from harness import DATA, heading, report, report_ours, rscript, timed

import jaxdemog as jd
from jaxdemog.forces import Constant

MOVES = {(1, 2): 0.25, (1, 4): 0.25, (2, 1): 0.166, (2, 3): 0.166, (2, 4): 0.166, (3, 2): 0.25, (3, 4): 0.25}


def main():
    heading("A panel fit of four states")
    path = DATA / "histories/msm_cav/cav.csv"
    if not path.exists():
        print(f"skipped: no {path}; set JAXDEMOG_DATA to the folder of real data")
        return
    visits, model = pd.read_csv(path), jd.Model({move: Constant(rate) for move, rate in MOVES.items()})
    ours = timed(lambda: jd.fit(model, jd.Panel(visits, id="PTNUM", time="years", exact=[4])).to_frame(), 10)
    deviance = -2 * ours.result["loglik"].item()
    assert round(deviance, 3) == 3968.798
    warm = report_ours("table to table", ours)
    if printed := rscript("panel.R", path, packages=["msm"]):
        seconds, theirs = map(float, printed.split())
        assert abs(theirs - deviance) < 1e-3
        report("R msm", seconds, warm)


if __name__ == "__main__":
    main()
