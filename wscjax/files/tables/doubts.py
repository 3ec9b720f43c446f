"""Values that are no flows, so that subtracting their reverse rows means nothing."""

import numpy as np

from wscjax.files.tables.links import Links
from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.repeats import CLOSE, opposite_couples
from wscjax.files.tables.totals import MOST
from wscjax.files.tables.vocabulary import CURRENCIES, PRICE_WORDS, has_word


def refuse_rates(links: Links, snapshot: np.ndarray) -> None:
    """Refuse reciprocals, and prices between currencies: rates multiply along a path."""
    if (links.values <= 0).any():
        return
    first, second, usual = opposite_couples(links, snapshot)
    with np.errstate(over="ignore"):
        inverse = abs(links.values[first] * links.values[second] - 1) < CLOSE
    uneven = abs(links.values[first][inverse] - 1) > CLOSE
    reciprocal = usual and uneven.any() and inverse.mean() >= MOST
    priced = has_word(links.header("value"), PRICE_WORDS)
    quoted = priced and len(CURRENCIES.intersection(map(str.lower, links.labels))) > 1
    if reciprocal or quoted or has_word(links.header("value"), frozenset({"exchangerate", "fx"})):
        raise Unsettled(
            f"{links.rows.name}: the values are rates of exchange, which multiply and do not add; "
            "set `log` to use their logarithms, or `repeats` to sum if they are amounts",
            {"log": True},
        )


def refuse_symmetry(links: Links, snapshot: np.ndarray) -> None:
    """Refuse several values that each equal their reverse, as distances do."""
    first, second, _ = opposite_couples(links, snapshot)
    values = links.values[first]
    paired = 2 * len(first) == np.count_nonzero(np.nan_to_num(links.values))
    if paired and len(np.unique(values)) > 1 and (values == links.values[second]).all():
        raise Unsettled(
            f"{links.rows.name}: every value equals its reverse, as distances do, so all flows "
            "would cancel; list each pair once, or set `directed`, or `repeats` to sum to net them",
            {"directed": True},
        )
