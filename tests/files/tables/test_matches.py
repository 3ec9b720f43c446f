"""Results of matches in their usual spellings."""

import pytest

# Hull beat York at home, York lost to Bath at home, and Bath and Hull drew.
GAMES = ("Hull,York", "York,Bath", "Bath,Hull")
WINS = {"York>Hull": 1, "York>Bath": 1, "Bath>Hull": 0}
MARGINS = {"York>Hull": 2, "York>Bath": 3, "Bath>Hull": 0}


def table(header, cells):
    rows = zip(GAMES, cells.split("|"), strict=True)
    return header + "\n" + "".join(f"{game},{cell}\n" for game, cell in rows)


@pytest.mark.parametrize(
    ("header", "cells", "right"),
    [
        ("home,away,winner", "Hull|BATH|draw", WINS),
        ("home,away,loser", "York|York|tie", WINS),
        ("HomeTeam,AwayTeam,FTR", "H|A|D", WINS),
        ("away,home,result", "away win|home win|draw", WINS),
        ("home,away,result", "1|2|X", WINS),
        ("team,opponent,result", "W|L|T", WINS),
        ("white,black,result", "1-0|0-1|1/2-1/2", WINS),
        ("white,black,winner", "white|black|draw", WINS),
        ("model_a,model_b,winner", "model_a|model_b|tie (both bad)", WINS),
        ("home,away,winner,attendance", "Hull,900|Bath,450|Draw,700", WINS),
        ("home,away,score", "3-1|0-3|2-2", MARGINS),
        ("home,away,result", "3:1|0:3|2:2", MARGINS),
        ("home,away,score", "3 \u2013 1 (1-0)|0 \u2013 3 aet|2 \u2013 2", MARGINS),
        ("Team 1,Team 2,HT,FT", "0-1,3-1|0-0,0-3|1-0,2-2", MARGINS),
        ("home,away,kickoff,score,winner", "15:00,3-1,Hull|19:45,0-3,Bath|12:30,2-2,", MARGINS),
        ("team,opponent,result", "W 3-1|L 3-0|D 2-2", MARGINS),
        ("team1,team2,score1,score2", "3,1|0,3|2,2", MARGINS),
        ("home,visitor,hgoal,vgoal", "3,1|0,3|2,2", MARGINS),
    ],
)
def test_outcomes_are_found(net, header, cells, right):
    assert net(table(header, cells)) == right


@pytest.mark.parametrize(
    ("cells", "right"),
    [("3-1|0-3|2-2", MARGINS), ("Hull|Bath|draw", WINS), ("1|0|0.5", WINS), ("p|q|tie", WINS)],
)
@pytest.mark.parametrize("ends", ["pq", "qp"])
def test_a_named_outcome_flows_to_the_winner_whichever_is_the_source(net, cells, right, ends):
    assert net(table("p,q,z", cells), source=ends[0], target=ends[1], outcome="z") == right


def test_outcomes_are_averaged_and_unplayed_matches_are_skipped(net):
    text = "date,home,away,score\n1,a,b,3-0\n2,b,a,1-0\n3,a,c,\n4,c,b,postponed\n5,c,b,0-1"
    assert net(text) == {"b>a": 1, "c>b": 1}
    assert net("winner,loser,score\na,b,1-3\nb,c,1-0") == {"b>a": 2, "c>b": 1}
    assert net("match,z\na-b,2-0", link="match", outcome="z") == {"b>a": 2}


def test_facts_of_a_fixture_are_no_margin(net):
    assert net("round,winner,loser\n4,a,b\n7,b,c") == {"b>a": 1, "c>b": 1}
    assert net("winner,loser,score\na,b,6-4 6-3\nb,c,7-5 6-0") == {"b>a": 1, "c>b": 1}
    assert net("round,winner,loser,margin\n4,a,b,2\n7,b,c,5") == {"b>a": 2, "c>b": 5}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("court,winner,loser\n4,a,b", "'court' may be no margin"),
        ("home,away,home_win\nb,a,0", "'home_win' may be no margin"),
        ("home,away,z\nb,a,L", "no column says who won"),
    ],
)
def test_a_doubtful_margin_is_refused(settled, text, cause):
    assert settled(text, cause) == {"b>a": 1}


def test_pairs_that_met_again_have_their_mean_margin(net):
    assert net("winner,loser\na,b\na,b\na,b\nb,a") == {"b>a": 0.5}
    assert net("home,away,x,y\na,b,3,0\nb,a,0,1", value="x", minus="y") == {"b>a": 2}
    assert net("away,home,score\na,b,2-0") == {"b>a": 2}
    assert net("winner,loser,wins\na,b,7\nb,a,2") == {"b>a": 5}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("home,away,winner", "Hull|Bath|Hul"), {}, "line 4: 'Hul' does not say whether"),
        (table("home,away,z", "1-0|2-0|0-0"), {"value": "z"}, "set `outcome` to 'z'"),
        (table("home,away,z", "1-0|2-0|0-0"), {"outcome": "z", "count": True}, "drop it"),
        (table("home,away,z", "||"), {"outcome": "z"}, "no match has a result"),
        ("home,away\na,b\nb,c", {}, "no column says who won; set `outcome`"),
        ("player1,player2,passes\na,b,5", {}, "no column is clearly the source"),
    ],
)
def test_refusals(net, text, options, message):
    with pytest.raises(ValueError, match=message):
        net(text, **options)
