"""Who won a match, from one cell: a score such as 2-0, a name, a side, or a word such as draw."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from wscjax.files.tables.labels import as_label, twin_key
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.vocabulary import AWAY, HOME, key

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


def read_leads(matches: Sequence[Match], sides: Sides) -> tuple[Reading, list[float | None]]:
    """The spelling that fits most matches, and their leads by it: NaN for one not played."""
    found = {reading: [_lead(reading, match, sides) for match in matches] for reading in _READINGS}
    return min(found.items(), key=lambda item: item[1].count(None))


def by_score(match: Match, sides: Sides) -> float | None:
    if not (score := _SCORE.fullmatch(match.outcome)):
        return None
    left, right = (0.5 if p.endswith(("\u00bd", "/2")) else float(p) for p in score.groups()[1:])
    if result := _RESULTS.get((score[1] or "").lower()):
        return sides.subject * result * abs(left - right)
    return left - right


def by_name(match: Match, sides: Sides) -> float | None:
    winner = twin_key(as_label(match.outcome))
    return {twin_key(match.left): 1.0, twin_key(match.right): -1.0}.get(winner)


def _by_side(match: Match, sides: Sides) -> float | None:
    side = re.sub("(?<=.)(?:wins?|won)$", "", key(match.outcome))
    leads = dict.fromkeys(HOME | {"h"}, sides.home)
    leads |= dict.fromkeys(AWAY | {"a", "v"}, -sides.home)
    leads |= {"left": 1, "first": 1, "right": -1, "second": -1}
    for header, lead in zip(map(key, sides.headers), (1, -1), strict=True):
        leads[header] = lead
        if header[-1:] in ("a", "b"):  # Such as model_a.
            leads[header[-1]] = lead
    return leads.get(side)


def _by_table(leads: dict[str, float]) -> Reading:
    def read(match: Match, sides: Sides) -> float | None:
        lead = leads.get(match.outcome.lower().removesuffix(".0"))
        return None if lead is None else sides.subject * lead

    return read


def _lead(reading: Reading, match: Match, sides: Sides) -> float | None:
    number = parse_number(match.outcome)
    if number is not None and math.isnan(number) and by_name(match, sides) is None:
        return math.nan
    if (lead := reading(match, sides)) is not None:
        return lead
    if _DRAW.fullmatch(match.outcome):
        return 0.0
    return math.nan if _UNPLAYED.fullmatch(match.outcome) else None


_READINGS = (by_score, by_name, _by_side, *map(_by_table, (_RESULTS, _CHESS, _POOLS, _SIGNS)))
