"""A cap on the process's memory lowers the limits on what a file may hold."""

import pytest

import wscjax as wsc

resource = pytest.importorskip("resource")


def test_a_table_that_cannot_fit_under_the_cap_is_refused_before_it_is_read(tmp_path, monkeypatch):
    (tmp_path / "flows.csv").write_text("from,to,flow\n" + "a,b,1\n" * 700_000)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (400_000_000, resource.RLIM_INFINITY))
    with pytest.raises(ValueError, match=r"limit of 2,000,000; .* cap of 400,000,000 bytes"):
        wsc.read_flows(tmp_path / "flows.csv")
