"""Made-up tables that are easy to misread, each read with no options."""

import numpy as np
import pytest

import wscjax as wsc

RIGHT = {
    "series/absent-rows": ("Oak>Ash", [50, 51, None, 53, 54, 55]),
    "series/absent-hours": ("Elm>Oak", [100, 110, None, 130, 140, 150]),
    "series/both-ends-report": ("Elm>Oak", [100, 101, 102]),
    "tables/row-twice": ("A>B", [10, 20, 30, 40, 50]),
    "tables/total-group": ("A>B", [12, 12]),
    "tables/total-snapshot": ("A>B", [1, 2, 3]),
    "tables/place-named-total": ("Elm>Total Harbour", 8),
    "tables/twins": ("Nice>Paris", 5),
    "tables/day-or-month": ("A>B", [0, 1, 2, 3]),
    "tables/two-date-spellings": ("A>B", [1, 2, 3, 4]),
    "tables/some-offsets": ("A>B", [1, 2, 3, 4]),
    "tables/odd-link": ("A>C", [5, 6]),
    "rankings/round-as-margin": ("Elm>Ash", 1),
}
REFUSED = {
    "series/repeated-hour": ("repeats", "Elm>Oak", [100, 110, 125, 140, 150]),
    "tables/two-units": ("where", "A>B", [5, 6]),
    "tables/rates": ("log", "EUR>USD", pytest.approx(np.log(2))),
    "tables/ids": ("count", "B>C", 3),
    "files/mistyped-row": ("merge", "Elm>Oak", 3),
    "files/respelt-ids": ("merge", "63.05>41.1", 1),
}


@pytest.fixture
def path(shared):
    return lambda name: shared / "faults" / f"{name}.csv"


@pytest.mark.parametrize("name", RIGHT)
def test_the_file_settles_its_meaning(net, path, name):
    link, flow = RIGHT[name]
    assert net(path(name))[link] == flow


@pytest.mark.parametrize("name", REFUSED)
def test_one_option_settles_it(settled, path, name):
    option, link, flow = REFUSED[name]
    assert settled(path(name), f"set `{option}`")[link] == flow


def test_codes_margins_and_encodings(net, path):
    assert np.nanmin(wsc.read_flows(path("series/missing-code")).flows) > -1000
    assert wsc.read_flows(path("tables/total-node")).labels == ("A", "B", "C")
    assert wsc.read_flows(path("files/side-column")).complex.sizes == (4, 6, 4)
    assert net(path("files/rows-are-targets")) == {"Oak>Elm": 6, "Ash>Elm": 8, "Ash>Oak": 2}
    assert net(path("tables/winners-in-rows")) == {"Oak>Elm": 5, "Ash>Elm": 3, "Ash>Oak": 2}
    margins = net(path("rankings/margins-added"), value="hgoal", minus="vgoal")
    assert margins == {"Oak>Elm": 1, "Oak>Ash": 2}
    assert "\u0141\u00f3d\u017a" in wsc.read_flows(path("tables/cp1250"), encoding="cp1250").labels
    for name, option in (("tables/cp1250", "encoding"), ("tables/fixtures", "outcome")):
        with pytest.raises(ValueError, match=f"set `{option}`"):
            wsc.read_flows(path(name))
