"""Which way a matrix runs, and what stands beside it."""

import pytest

import wscjax as wsc

HEAD = ",Bay,Cove,Dale\n"
BODY = "Bay,0,8,1\nCove,2,0,4\nDale,4,3,0\n"
FORWARD = {"Bay>Cove": 6, "Cove>Dale": 1, "Dale>Bay": 3}
BACKWARD = {"Cove>Bay": 6, "Dale>Cove": 1, "Bay>Dale": 3}
TOTALS = ",Bay,Cove,Dale,{}\nBay,0,8,1,9\nCove,2,0,4,6\nDale,4,3,0,7\n{},6,11,5,22\n"
AGAINST = {
    "corner": "Alighting stop" + HEAD + BODY,
    "census": "Current residence" + HEAD + BODY,
    "second half of the corner": "zone\\origin" + HEAD + BODY,
    "title": "Exit stations\n" + HEAD + BODY,
    "title in order": "Moves by destination and origin\n" + HEAD + BODY,
    "above the columns": ",Residence 1 year ago,,\n" + HEAD + BODY,
    "from above the columns": ",From:,,\n" + HEAD + BODY,
    "beside the rows": "," + HEAD + "Destination,Bay,0,8,1\n,Cove,2,0,4\n,Dale,4,3,0\n",
    "comment": "# trips in 2020 from column to row\n" + HEAD + BODY,
    "footnote": HEAD + BODY + "Columns are origins\n",
    "crosstab": "origin" + HEAD + "zone,,,\n" + BODY,
    "totals of rows": TOTALS.format("Total arrivals", "Total"),
    "totals of columns": TOTALS.format("Total", "Total out"),
}
IN_FAVOUR = {
    "plain": HEAD + BODY,
    "title": "Origin-destination matrix in 2020\n" + HEAD + BODY,
    "title with small words": "Travel to work in thousands\n" + HEAD + BODY,
    "centred title": ",Origin and destination of trips,,\n" + HEAD + BODY,
    "above the columns": ",Destination,,\nOrigin" + HEAD + BODY,
    "title over a clear corner": "Arrivals\nfrom" + HEAD + BODY,
    "footnotes": HEAD + BODY + "Columns are destinations\nCurrent prices\n",
    "totals": TOTALS.format("Total out", "Total in"),
}


@pytest.mark.parametrize("case", AGAINST)
def test_a_text_that_speaks_against_the_default_is_named(net, case):
    with pytest.warns(UserWarning, match="suggests that they are targets.*`rows`"):
        assert net(AGAINST[case]) == FORWARD
    assert net(AGAINST[case], rows="targets") == BACKWARD
    assert net(AGAINST[case], rows="sources") == FORWARD


@pytest.mark.parametrize("case", IN_FAVOUR)
def test_other_matrices_name_the_option_in_a_note(net, file, case):
    assert net(IN_FAVOUR[case]) == FORWARD
    assert "`rows`" in " ".join(wsc.read_flows(file(IN_FAVOUR[case])).notes)


def test_the_option_overrules_the_corner_and_needs_a_matrix(net):
    assert net("to" + HEAD + BODY) == BACKWARD
    assert net("to" + HEAD + BODY, rows="sources") == FORWARD
    assert net("0,5\n1,0", rows="targets") == {"1>0": 4}
    for options in ({}, {"value": "x"}):
        with pytest.raises(ValueError, match="`rows` does not apply"):
            net("from,to,x\na,b,1\nb,c,2", rows="targets", **options)


@pytest.mark.parametrize(
    "text",
    [
        "from,Bay,Cove,Dale,note\nBay,0,8,1,revised\nCove,2,0,4,\nDale,4,3,0,see page 2\n",
        "from,Bay,Cove,Dale,note\nBay,0,8,1,revised\nCove,2,0,4\nDale,4,3,0\n",
        "from,Bay,Cove,Dale,note\nBay,0,8,1,\nCove,2,0,4,late\nDale,4,3,0,\n",
        "from,Bay,Cove,Dale,note\nBay,0,8,1,\nCove,2,0,4,\nDale,4,3,0,\n",
        "code,region,Bay,Cove,Dale\nBay,north,0,8,1\nCove,north,2,0,4\nDale,south,4,3,0\n",
        ",Bay,Cove,Dale,share\nBay,0,8,1,41%\nCove,2,0,4,27%\nDale,4,3,0,32%\n",
    ],
)
def test_columns_of_text_are_left_out(net, text):
    assert net(text) == FORWARD


@pytest.mark.parametrize(
    ("text", "doubt", "options"),
    [
        (
            ",Bay,Cove,Dale,Size\nBay,0,8,1,70\nCove,2,0,4,25\nDale,4,3,0,90\n",
            "'Size' only as a column; set `drop`",
            {"drop": "Size"},
        ),
        (HEAD + BODY + "Balance,-3,5,-2\n", "'Balance' only as a row", {"drop": "Balance"}),
        (
            HEAD + BODY.replace("Cove", "Cobe"),
            "'Cobe' only as a row and 'Cove' only as a column; set `merge` to 'Cobe=Cove'",
            {"merge": "Cobe=Cove"},
        ),
    ],
)
def test_labels_on_one_side_only_are_named(net, text, doubt, options):
    with pytest.warns(UserWarning, match=doubt):
        net(text)
    assert net(text, **options) == FORWARD
    assert len(net(text, shape="matrix")) > 3
