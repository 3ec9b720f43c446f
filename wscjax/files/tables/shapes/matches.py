"""Tables of matches: which columns hold the sides and the result, and the margin of each row."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.codes import Coded
from wscjax.files.tables.columns import SAMPLE, Search
from wscjax.files.tables.labels import as_label, twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number, parse_number
from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.vocabulary import has_word, key
from wscjax.files.text import quote

_POINTS = r"(\d{1,3}(?:\.5)?|0?\u00bd|1/2)"
# A letter may lead the score, and a remark such as "aet" or "(1-0)" may follow it.
_SCORE = re.compile(
    rf"(?i)(?:([wldt]),? ?)?{_POINTS} ?[-:\u2013\u2014] ?{_POINTS}(?: ?\(.*\))?[^\d]*"
)
_DRAW = re.compile(r"(?i)(?:draw|drawn|drew|tie|tied|remis)\b.*|[dtx=]")
_UNPLAYED = re.compile(r"(?i)postponed|cancell?ed|abandoned|no result|tbd|p-p|vs?\.?|[-:*? ]*")
_RESULTS = dict.fromkeys(("w", "win", "won", "true", "yes"), 1.0)
_RESULTS |= dict.fromkeys(("l", "loss", "lost", "lose", "false", "no"), -1.0)
_CHESS = {"1": 1.0, "0.5": 0.0, "0": -1.0}
_POOLS = {"1": 1.0, "0": 0.0, "2": -1.0}
_SIGNS = {"1": 1.0, "0": 0.0, "-1": -1.0}
_WINNER = {"winner"}
_LOSER = {"loser"}
_WINS = {"count", "wins", "votes", "games", "times", "weight", "n"}
_RESULT_WORDS = vocab.WIN_WORDS | vocab.SCORES | _LOSER | {"ft", "final"}


class Sides(NamedTuple):
    """What the header says of the two sides. The left one is that of the earlier column."""

    headers: tuple[str, str]  # Of the left and the right side.
    home: int  # 1 if the left side is at home, and -1 if the right one is.
    subject: int  # Likewise the side that a cell such as W speaks of.


class Match(NamedTuple):
    outcome: str
    left: str
    right: str


Reading = Callable[[Match, Sides], float | None]
"""The left side's lead, or None if the outcome is not spelt in this way."""


def _read_leads(matches: Sequence[Match], sides: Sides) -> tuple[Reading, list[float | None]]:
    """The spelling that fits most matches, and their leads by it: NaN for one not played."""

    def lead(reading: Reading, match: Match) -> float | None:
        if math.isnan(parse_number(match.outcome) or 0) and _by_name(match, sides) is None:
            return math.nan
        if (lead := reading(match, sides)) is not None:
            return lead
        if _DRAW.fullmatch(match.outcome):
            return 0.0
        return math.nan if _UNPLAYED.fullmatch(match.outcome) else None

    tables = (partial(_by_table, leads) for leads in (_RESULTS, _CHESS, _POOLS, _SIGNS))
    readings: tuple[Reading, ...] = (_by_score, _by_name, _by_side, *tables)
    found = ((reading, [lead(reading, match) for match in matches]) for reading in readings)
    return min(found, key=lambda item: item[1].count(None))


def _by_score(match: Match, sides: Sides) -> float | None:
    if not (score := _SCORE.fullmatch(match.outcome)):
        return None
    left, right = (0.5 if p.endswith(("\u00bd", "/2")) else float(p) for p in score.groups()[1:])
    if result := _RESULTS.get((score[1] or "").lower()):
        return sides.subject * result * abs(left - right)
    return left - right


def _by_name(match: Match, sides: Sides) -> float | None:
    winner = twin_key(as_label(match.outcome))
    return {twin_key(match.left): 1.0, twin_key(match.right): -1.0}.get(winner)


def _by_side(match: Match, sides: Sides) -> float | None:
    side = re.sub("(?<=.)(?:wins?|won)$", "", key(match.outcome))
    leads = dict.fromkeys(vocab.HOME | {"h"}, sides.home)
    leads |= dict.fromkeys(vocab.AWAY | {"a", "v"}, -sides.home)
    leads |= {"left": 1, "first": 1, "right": -1, "second": -1}
    for header, lead in zip(map(key, sides.headers), (1, -1), strict=True):
        leads[header] = lead
        if header[-1:] in ("a", "b"):  # Such as model_a.
            leads[header[-1]] = lead
    return leads.get(side)


def _by_table(leads: dict[str, float], match: Match, sides: Sides) -> float | None:
    lead = leads.get(match.outcome.lower().removesuffix(".0"))
    return None if lead is None else sides.subject * lead


def _side_of(name: str) -> str | None:
    """Whether a column is of the "home" side of a match, or the first, or of the "away" side."""
    if has_word(name, vocab.HOME) or key(name) in vocab.FIRST_SIDES:
        return "home"
    if has_word(name, vocab.AWAY | {"opponent", "opp"}) or key(name) in vocab.SECOND_SIDES:
        return "away"
    return vocab.SCORE_CODES.get(key(name))


def sides(search: Search) -> list[str | None]:
    """Of which side of a match the source, the target, the value and `minus` are."""
    return [_side_of(search.header(role)) for role in ("source", "target", "value", "minus")]


def are_results(search: Search) -> bool:
    """Whether each row gives the result of a match between known sides."""
    return "outcome" in search.roles or all(sides(search))


def is_contest(search: Search) -> bool:
    """Whether the rows compare their ends, so that a pair without a row says nothing."""
    valued = has_word(search.header("value"), vocab.MARGIN_WORDS) or "minus" in search.roles
    scored = has_word(search.header("minus"), vocab.SCORES)
    return are_results(search) or _names_winner(search) or scored or (_has_sides(search) and valued)


def _has_sides(search: Search) -> bool:
    return set(sides(search)[:2]) == {"home", "away"}


def _names_winner(search: Search) -> bool:
    """Whether the ends are a winner and a loser."""
    ends = [search.header(role) for role in ("source", "target")]
    return all(any(has_word(end, word) for end in ends) for word in (_WINNER, _LOSER))


def take_scores(search: Search) -> None:
    """In results of matches, the value is the home side's score less the other's."""
    columns = []
    for side in ("home", "away"):
        coded = [j for j in search.free if vocab.SCORE_CODES.get(key(search.names[j])) == side]
        worded = [j for j in search.worded(vocab.SCORES) if _side_of(search.names[j]) == side]
        columns.append(coded or worded)
    if all(len(found) == 1 for found in columns):
        search.take("value", columns[0][0])
        search.take("minus", columns[1][0])


def take_sides(search: Search) -> None:
    """Take columns such as team1 and team2 for the ends, if a result stands beside them."""
    first = search.named(vocab.FIRST_SIDES)
    second = search.named(vocab.SECOND_SIDES)
    result = search.having("minus", "outcome") or search.worded(_RESULT_WORDS)
    if result and len(first) == len(second) == 1:
        search.take("source", second[0])
        search.take("target", first[0])


def take_outcome(search: Search) -> None:
    """Find the column that says who won, unless one is named as the margin. Scores come first."""
    if search.named(vocab.VALUE_NAMES) + search.worded(vocab.MARGIN_WORDS) + search.having("link"):
        return
    named = search.worded(_RESULT_WORDS)
    times = search.worded(vocab.SNAPSHOT_NAMES | {"season"})
    columns = (j for j in (search.free if _has_sides(search) else named) if j not in times)
    texts = (j for j in columns if not all(map(is_number, search.sample(j))))
    readings = {j: _usual_reading(search, j) for j in texts}
    scores = [j for j, reading in readings.items() if reading is _by_score]
    words = [j for j in named if readings.get(j) and _has_sides(search)]
    if not _names_winner(search):
        words = [j for j in named if readings.get(j) is _by_name] or words
    undoubted = [j for j in scores if ":" not in search.sample(j)[0]]  # 19:45 may be a time.
    if found := [j for j in scores if j in named] or words or undoubted:
        search.choose("outcome", found)


def read_margins(search: Search, links: Links) -> np.ndarray:
    """The target's lead in each row, by the column of outcomes. A win in words counts 1."""
    j, rows = search["outcome"], links.rows
    way = 1 if _columns(search)[0] in search.having("target") else -1
    right, left = np.array(links.labels, object)[links.ends].T[::way]
    matches = Coded.of(map(Match, rows.cells(j), left, right))
    known = _sides_for(search, j)
    reading, leads = _read_leads(matches.texts, known)
    if None in leads:
        odd = matches.texts[leads.index(None)]
        raise ValueError(
            f"{rows.where(matches.row_of(odd))}: {quote(odd.outcome)} does not say whether "
            f"{quote(odd.left)} or {quote(odd.right)} won, as the other cells of `outcome` do; "
            "write a score such as 2-0, the winner's name or draw, or leave it empty"
        )
    margins = way * np.array(leads, float)[matches.codes]
    if reading is _by_name and has_word(search.names[j], _LOSER):
        return -margins
    if reading is _by_score and _names_winner(search):
        return abs(margins) * (1 if has_word(search.header("target"), _WINNER) else -1)
    if reading is _by_score:
        rows.notes.append(f"The first number of a score is that of {quote(known.headers[0])}.")
    return margins


def refuse_scores(search: Search) -> None:
    """Scores in one cell are no value."""
    for j in search.having("value"):
        spoilt = not search.holds_numbers(j) and "link" not in search.roles
        if spoilt and _usual_reading(search, j) is _by_score:
            raise ValueError(
                f"{search.rows.name}: {quote(search.sample(j)[0])} is not a number; if it is a "
                f"score, set `outcome` to {search.describe(j)}, and not `value`"
            )


def require_result(search: Search) -> None:
    """Refuse matches whose guessed value is not named as a result, or that have none."""
    if are_results(search) or not (_names_winner(search) or _has_sides(search)):
        return
    value = search.header("value")
    usual = vocab.VALUE_NAMES | vocab.MARGIN_WORDS | _WINS
    usual |= vocab.SCORES if _names_winner(search) else set()
    if has_word(value, usual) or (_names_winner(search) and not value):
        return
    doubt = f"{quote(value)} may be no margin" if value else "no column says who won"
    if _names_winner(search):
        remedy = "`count` to count wins"
        suggested: dict[str, object] = {"count": True}
    else:
        remedy = "`outcome` to a column that says who won, or `count` if the rows are no matches"
        columns = search.having("value") + search.free
        results = [j for j in columns if _usual_reading(search, j)]
        suggested = {"outcome": search.name(results[0])} if results else {}
    confirm = "`value` to it if it is one, or " if value else ""
    raise Unsettled(f"{search.rows.name}: {doubt}; set {confirm}{remedy}", suggested)


def counts_wins(search: Search) -> bool:
    """Whether a row holds all the wins of one side over the other, and not one match."""
    value = search.header("value")
    are_wins = has_word(value, _WINS) and not has_word(value, vocab.MARGIN_WORDS)
    return are_wins and _names_winner(search)


def fixture_columns(search: Search) -> list[int]:
    """The columns of a table of matches that cannot be a margin, such as the round."""
    if not (_names_winner(search) or _has_sides(search)):
        return []
    margins = search.worded(vocab.MARGIN_WORDS | vocab.SCORES)
    facts = [j for j in search.worded(vocab.FIXTURE_WORDS) if j not in margins]
    texts = [j for j in search.free if not search.holds_numbers(j)]  # Such as sets of tennis.
    return facts + texts * _names_winner(search)


def suggest_margin(search: Search, numeric: list[int]) -> dict[str, object] | None:
    """Options for two columns of scores, which are taken to be in the order of the sides."""
    scores = [j for j in numeric if has_word(search.names[j], vocab.SCORES)]
    if len(scores) != 2 or "link" in search.roles:
        return {"count": True} if _names_winner(search) else None
    value, minus = scores[:: 1 if search.roles["target"] < search.roles["source"] else -1]
    pooled = {} if "snapshot" in search.roles or not search.times(False) else {"snapshot": "none"}
    return {"value": search.name(value), "minus": search.name(minus), "repeats": "mean", **pooled}


def _columns(search: Search) -> list[int]:
    """The columns of the left and the right side; one twice, if it holds both."""
    return 2 * search.having("link") or sorted(search.having("source", "target"))


def _sides_for(search: Search, j: int) -> Sides:
    left, right = (search.names[end] for end in _columns(search))
    home = -1 if (_side_of(left), _side_of(right)) == ("away", "home") else 1
    subject = -home if has_word(search.names[j], vocab.AWAY | vocab.SECOND_SIDES) else home
    return Sides((left, right), home, subject)


def _usual_reading(search: Search, j: int) -> Reading | None:
    """The spelling of outcomes that most cells at the top of a column have, if there is one."""
    top = search.rows.take(slice(SAMPLE))
    matches = list(map(Match, *map(top.cells, (j, *_columns(search)))))
    reading, leads = _read_leads(matches, _sides_for(search, j))
    played = sum(lead is not None and not np.isnan(lead) for lead in leads)
    return reading if played > leads.count(None) else None
