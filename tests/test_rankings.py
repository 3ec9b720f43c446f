"""Each snapshot of a ranking is the least squares fit to its own matches."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref

import wscjax as wsc
from wscjax.cli.main import main


@pytest.fixture
def league():
    """Teams come and go, and pairs meet unequally often or not at all."""
    rng = np.random.default_rng(1)
    rows = []
    for season, teams in {2001: "abcde", 2002: "bcdefg", 2003: "acg"}.items():
        pairs = [(teams[i - 1], teams[i]) for i in range(len(teams))]
        pairs += [rng.choice(list(teams), 2, replace=False) for _ in range(5)]
        rows += [(season, *pair, *rng.poisson(2, 2)) for pair in pairs]
    return pd.DataFrame(rows, columns=["season", "home", "away", "home_score", "away_score"])


def least_squares(matches):
    """The shortest scores that fit the margins best, and the energy that they explain."""
    teams = np.unique(matches[["home", "away"]].to_numpy(str))
    at_home = matches.home.to_numpy(str)[:, None] == teams
    design = at_home.astype(float) - (matches.away.to_numpy(str)[:, None] == teams)
    scores = np.linalg.lstsq(design, matches.home_score - matches.away_score)[0]
    return dict(zip(teams, scores, strict=True)), np.sum((design @ scores) ** 2)


def assert_each_season_is_its_own(nodes, league):
    for season, matches in league.groupby("season"):
        own = nodes[nodes.snapshot.astype(int) == season]
        assert dict(zip(own.node, own.potential, strict=True)) == pytest.approx(
            least_squares(matches)[0], abs=1e-10
        )


def decompose(frame, folder, *flags):
    jax.config.update("jax_compilation_cache_dir", "")
    frame.to_csv(folder / "m.csv", index=False)
    assert main(["decompose", str(folder / "m.csv"), "--out", str(folder), *flags]) == 0
    return pd.read_csv(folder / "nodes.csv")


def test_explain_ranks_each_season_by_its_own_matches(league):
    table = wsc.read_flows(league, snapshot="season")
    assert table.weights.sum(1).tolist() == league.groupby("season").size().tolist()
    assert (table.observed == (table.weights > 0)).all() and not table.observed.all()
    found = wsc.explain(table)
    assert_each_season_is_its_own(found.nodes, league)
    assert_each_season_is_its_own(wsc.explain(table, table.flows).nodes, league)
    for season, matches in league.groupby("season"):
        alone = wsc.explain(wsc.read_flows(matches.drop(columns="season")))
        for together, apart in zip(found, alone, strict=True):
            own = together[together.snapshot == str(season)].reset_index(drop=True)
            pd.testing.assert_frame_equal(
                own.iloc[:, 1:], apart.iloc[:, 1:], check_dtype=False, atol=1e-10
            )


def test_the_command_does_too(league, tmp_path, capsys):
    assert_each_season_is_its_own(decompose(league, tmp_path, "--snapshot", "season"), league)
    assert "warning" not in capsys.readouterr().err
    explained = sum(least_squares(matches)[1] for _, matches in league.groupby("season"))
    margin = league.home_score - league.away_score
    sides = np.sort(league[["home", "away"]].to_numpy(str))
    signed = margin.where(league.home < league.away, -margin)
    means = signed.groupby([league.season, sides[:, 0], sides[:, 1]]).transform("mean")
    shares = json.loads((tmp_path / "summary.json").read_text())["shares"]
    ref.close(shares["gradient"], explained / np.sum(means**2))


def test_a_pair_that_did_not_meet_is_no_draw():
    rows = [(1, "a", "b"), (1, "b", "c"), (2, "a", "c")]
    wins = pd.DataFrame(rows, columns=["season", "winner", "loser"])
    for options in ({}, {"repeats": "mean"}, {"edge_weights": {("a", "b"): 5}}):
        found = wsc.explain(wsc.read_flows(wins, snapshot="season", **options))
        ref.close(found.nodes.potential, [1, 0, -1, 0.5, -0.5])
    filled = wsc.read_flows(wins[:2], triangles=[("a", "b", "c")])
    ref.close(wsc.explain(filled).nodes.potential, [1, 0, -1])
    drawn = wsc.read_flows(wins, snapshot="season", absent="zero")
    ref.close(wsc.explain(drawn).nodes.potential[:3], [1 / 3, 0, -1 / 3])


def test_an_empty_value_is_still_a_gap():
    rows = [(1, "a", "b", 1), (1, "b", "c", None), (2, "a", "c", 2)]
    frame = pd.DataFrame(rows, columns=["season", "winner", "loser", "margin"])
    with pytest.raises(ValueError, match="row 1: the value is empty"):
        wsc.explain(wsc.read_flows(frame, snapshot="season", repeats="mean"))


def test_groups_that_never_met_are_reported(league, tmp_path, capsys):
    league.loc[len(league)] = 2003, "y", "z", 9, 0
    with pytest.warns(UserWarning, match="2 groups never met, .*another 'y', 'z'"):
        pooled = wsc.explain(wsc.read_flows(league)).nodes
    assert pooled.group.tolist() == [1] * 7 + [2] * 2
    nodes = decompose(league, tmp_path, "--snapshot", "season")
    assert "warning: 2 groups never met in '2003'" in capsys.readouterr().err
    assert nodes.node[nodes.group == 2].tolist() == ["y", "z"]
    assert_each_season_is_its_own(nodes, league)


def test_the_weights_survive_saving(league, tmp_path):
    table = wsc.read_flows(league, snapshot="season")
    wsc.save(tmp_path / "league.wsc", table)
    assert_each_season_is_its_own(wsc.explain(wsc.load(tmp_path / "league.wsc")).nodes, league)
