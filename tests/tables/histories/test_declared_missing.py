"""What an SPSS or Stata file declares missing is not data. The lives are made up."""

from datetime import date

import pandas as pd
import pyreadstat
import pytest

import jaxdemog as jd

WOMEN = pd.DataFrame({"id": [1.0, 2], "born": 721.0, "exit": 1201.0, "b1": [1021.0, 998]})
OPTIONS = {"birth": "b1", "dates": "cmc", "exit": "exit", "ages": (15, 50)}


def only_the_first_is_kept(*files, **options):
    with pytest.warns(jd.Remark, match="1 (of 2 )?wom"):
        assert set(jd.episodes(*files, **options)["id"]) == {1}


@pytest.mark.parametrize("declared", [998, {"lo": 990, "hi": 999}])
def test_a_month_in_spss(tmp_path, declared):
    pyreadstat.write_sav(WOMEN, tmp_path / "a.sav", missing_ranges={"b1": [declared]})
    only_the_first_is_kept(tmp_path / "a.sav", None, **OPTIONS)


def test_a_date_in_spss(tmp_path):
    women = pd.DataFrame({"id": [1.0, 2], "born": [date(1960, 1, 1), date(1950, 1, 1)], "exit": date(2000, 1, 1)})
    seconds = (date(1950, 1, 1) - date(1582, 10, 14)).days * 86400.0
    pyreadstat.write_sav(women, tmp_path / "a.sav", missing_ranges={"born": [seconds]})
    only_the_first_is_kept(tmp_path / "a.sav", pd.DataFrame({"id": [1], "date": ["1985-01-01"]}), exit="exit")


def test_an_unknown_birth_in_stata_is_not_no_birth(tmp_path):
    women = WOMEN.assign(b1=pd.Series([1021.0, "a"], dtype=object))
    pyreadstat.write_dta(women, tmp_path / "a.dta", missing_user_values={"b1": ["a"]})
    only_the_first_is_kept(tmp_path / "a.dta", None, **OPTIONS)


@pytest.mark.parametrize("code", [-9, 9])
def test_an_undeclared_code_that_makes_a_woman_a_century_old(code):
    with pytest.raises(jd.InputError, match=r"her date of birth is a code|no life could have the date"):
        jd.episodes(WOMEN.assign(born=[721, code], exit=1301, b1=[1021, None]), None, **OPTIONS)


def test_a_missing_event_is_not_a_cause(tmp_path):
    spells = pd.DataFrame({"age": 20.0, "length": 1.0, "birth": [1.0, 0, 0, 9]})
    pyreadstat.write_sav(spells, tmp_path / "a.sav", missing_ranges={"birth": [9]})
    with pytest.raises(jd.InputError, match="row 4"):
        jd.tabulate(tmp_path / "a.sav", length="length", event="birth", clocks={"age": [15, 50]})
