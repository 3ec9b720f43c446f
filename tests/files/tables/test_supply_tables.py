"""The table of the nodes' supply, wide and long."""

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc

FLOWS = "time,a>b,b>c\n2026-01-01 00:00+00:00,1,2\n2026-01-01 01:00+00:00,3,4\n"
T0, T1 = "2026-01-01 00:00+00:00", "2026-01-01 01:00+00:00"
EXPECTED = [[1, 1.5, -2], [3, np.nan, -4]]


@pytest.fixture
def read(tmp_path):
    def with_supply(text, flows=FLOWS, **options):
        (tmp_path / "flows.csv").write_text(flows)
        (tmp_path / "supply.csv").write_text(text)
        return wsc.read_flows(tmp_path / "flows.csv", supply=tmp_path / "supply.csv", **options)

    return with_supply


@pytest.mark.parametrize(
    "text",
    [
        f"time,a,b,c\n{T0},1,1.5,-2\n{T1},3,,-4\n",
        f"Net positions\n\ntime,a,b,c\n{T0},1,1.5,-2\n{T1},3,,-4\n",
        f",c,b,a\n{T1},-4,NA,3\n{T0},-2,1.5,1\n",
        f"time;a;b;c\n{T0};1;1,5;-2\n{T1};3;;-4\n",
        "MTU,a,b,c\n2026-01-01T01:00:00+01:00,1,1.5,-2\n2026-01-01T02:00:00+01:00,3,,-4\n",
        f"time,node,supply\n{T0},a,1\n{T0},b,1.5\n{T0},c,-2\n{T1},c,-4\n{T1},a,3\n",
        f",zone,MW,time\n0,a,1,{T0}\n1,b,1.5,{T0}\n2,c,-2,{T0}\n3,c,-4,{T1}\n4,a,3,{T1}\n",
    ],
)
def test_layouts(read, text):
    np.testing.assert_array_equal(read(text).supply, EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        "time,1,2,3\n1,1,1.5,-2\n2,3,,-4\n",
        "time,bus,p\n1.0,1,1\n1.0,2,1.5\n1.0,3,-2\n2.0,3,-4\n2.0,1,3\n",
    ],
)
def test_numbered_nodes_and_times(read, text):
    flows = "time,from,to,flow\n1,1,2,1\n1,2,3,2\n2,1,2,3\n2,2,3,4\n"
    np.testing.assert_array_equal(read(text, flows).supply, EXPECTED)


@pytest.mark.parametrize("text", ["node,supply\nb,1\na,-1\n", "a,b\n-1,1\n"])
def test_one_snapshot_needs_no_times(read, text):
    assert read(text, "from,to,flow\nb,a,1\n").supply.tolist() == [[-1, 1]]


def test_a_frame_and_a_saved_table(tmp_path):
    (tmp_path / "flows.csv").write_text(FLOWS)
    frame = pd.DataFrame(EXPECTED, pd.to_datetime([T0, T1]), list("abc"))
    wsc.save(tmp_path / "table.wsc", wsc.read_flows(tmp_path / "flows.csv", supply=frame))
    np.testing.assert_array_equal(wsc.load(tmp_path / "table.wsc").supply, EXPECTED)


def test_other_nodes_and_times_are_left_out_and_named(read):
    table = read(f"time,a,b,c,d\n{T0},1,7,-2,9\n2026-01-02 00:00+00:00,5,5,5,5\n")
    text = " ".join(table.notes)
    assert "'d'" in text and "2026-01-02" in text and T1 in text
    np.testing.assert_array_equal(table.supply, [[1, 7, -2], [np.nan] * 3])


def test_a_stranger_beside_a_node_without_supply_is_refused(read):
    text = f"time,a,bee,c\n{T0},1,1.5,-2\n{T1},3,-9999,-4\n"
    with pytest.raises(ValueError, match=r"no node 'bee'.*`merge` to 'b=bee'"):
        read(text)
    np.testing.assert_array_equal(read(text, merge="b=bee").supply, EXPECTED)
    assert np.isnan(read(text, drop="bee").supply[:, 1]).all()


def test_local_times_are_not_taken_for_utc(read):
    with pytest.raises(ValueError, match="only one has an offset"):
        read("time,a,b,c\n2026-01-01 00:00,1,2,3\n", FLOWS.replace("+00:00", "+01:00"))


def test_merged_nodes_add_up_and_marks_are_gaps(read):
    table = read(f"time,a,b,c\n{T0},1,1.5,-2\n{T1},3,-999,-4\n", merge="c=b", missing=-999)
    np.testing.assert_array_equal(table.supply, [[1, -0.5], [3, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"time,x,y\n{T0},1,2\n", "is or holds a node"),
        ("time,a,b,c\n2025-01-01,1,2,3\n", "none of its times"),
        ("a,b,c\n1,2,3\n", "no column of times"),
        (f"time,node,supply\n{T0},a,1\n{T1},a,1\n{T0},a,2\n", "line 4: the node 'a' already"),
        (f"time,node,generation,load\n{T0},a,1,2\n", "cannot tell the supply"),
        (f"time,a,b,c\n{T0},1,2 MW,3\n", "line 2"),
    ],
)
def test_bad_input(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
