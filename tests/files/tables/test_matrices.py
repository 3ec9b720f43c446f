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
    "winners": "won/lost" + HEAD + BODY,
    "exits": TOTALS.format("Exits", "Entries"),
    "wins": ",Bay,Cove,Dale,Wins,Losses\nBay,0,8,1,9,6\nCove,2,0,4,6,11\nDale,4,3,0,7,5\n",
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
    "prices": "Current prices" + HEAD + BODY,
    "corner with small words": "Year to date" + HEAD + BODY,
    "losers": "loser\\winner" + HEAD + BODY,
    "title": "Origin-destination matrix in 2020\n" + HEAD + BODY,
    "title with small words": "Travel to work in thousands\n" + HEAD + BODY,
    "centred title": ",Origin and destination of trips,,\n" + HEAD + BODY,
    "above the columns": ",Destination,,\nOrigin" + HEAD + BODY,
    "title over a clear corner": "Arrivals\nfrom" + HEAD + BODY,
    "footnotes": HEAD + BODY + "Columns are destinations\nCurrent prices\n",
    "totals": TOTALS.format("Total out", "Total in"),
}


@pytest.mark.parametrize("case", AGAINST)
def test_a_text_about_the_rows_turns_the_matrix(net, case):
    assert net(AGAINST[case]) == BACKWARD
    assert net(AGAINST[case], rows="sources") == FORWARD


@pytest.mark.parametrize(
    "above", ["Exit stations\n", "Moves by destination and origin\n", ",Origin,,\nOrigin"]
)
def test_a_mere_title_or_a_contradiction_is_refused(settled, above):
    assert settled(above + HEAD + BODY, "suggests that the rows are targets.*`rows`") == BACKWARD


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


def beside(name, values):
    rows = zip((HEAD + BODY).splitlines(), (name, *values), strict=True)
    return "".join(f"{row},{cell}\n" for row, cell in rows)


@pytest.mark.parametrize(
    "text",
    [
        beside("Size", (70, 25, 90)),
        beside("Net migration (2020)", (3, 3, 3)),
        beside("Bilanz", (-3, 5, -2)),
        beside("Yhteens\u00e4", (9, 6, 7)),
        beside("Total", (90, 60, 70)),
        HEAD + BODY + "Balance,-3,5,-2\n",
        ",Bay,Cove,Total north,Dale\nBay,0,8,8,1\nCove,2,0,2,4\nTotal north,2,8,10,5\nDale,4,3,7,0",
    ],
)
def test_margins_are_no_nodes(net, text):
    assert net(text) == FORWARD


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (beside("Altitude", (7, 2, 9)), "'Altitude' only as a column; set `drop`"),
        (beside("Einwohner", (700, 250, 900)), "'Einwohner' only as a column"),
        (HEAD + BODY.replace("Cove", "Cobe"), "set `merge` to 'Cobe=Cove'"),
        (HEAD + BODY.replace("Cove", "Inlet"), "set `merge` to 'Inlet=Cove'"),
    ],
)
def test_labels_on_one_side_only_are_refused(net, settled, text, cause):
    assert settled(text, cause) == FORWARD
    assert len(net(text, shape="matrix")) > 3


def test_a_cross_tabulation_lacks_the_row_of_a_sink(net):
    more = {"Bay>West End": 7, "Cove>West End": 2, "Dale>West End": 9}
    assert net(beside("West End", (7, 2, 9))) == FORWARD | more


def test_the_rows_of_one_source_are_not_added_unasked(settled):
    doubled = {link: 2 * flow for link, flow in FORWARD.items()}
    assert (
        settled(HEAD + BODY + BODY.replace("8", "9").replace("2", "3"), "several rows") == doubled
    )
