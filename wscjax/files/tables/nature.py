"""Whether a table tallies events, such as trips and sales, or lists the readings of meters.

Among tallies a repeated row is one more event, and an absent row is none. A meter has one reading
at each time, so its absent row is a gap.
"""

import numpy as np

from wscjax.files.tables.links import Links
from wscjax.files.tables.vocabulary import RATE_UNITS, TALLY_WORDS, VALUE_NAMES, has_word, key


def are_readings(links: Links) -> bool:
    """Whether the values' column names a rate, such as MW or m3/s."""
    return RATE_UNITS.search(links.header("value")) is not None


def are_tallies(links: Links) -> bool:
    """Whether the columns are named as in trade or travel, or hold small counts."""
    if links.counted or links.sides is not None:
        return True
    if are_readings(links) or links.timed_rows:
        return False
    roles = ("source", "target", "value", "exports")
    if any(has_word(links.header(role), TALLY_WORDS) for role in roles):
        return True
    return are_small_counts(links) and key(links.header("value")) not in VALUE_NAMES


def are_small_counts(links: Links) -> bool:
    """Whether the values are whole and go down to one or two, so that none is likely too."""
    values = links.values[~np.isnan(links.values)]
    return bool(len(values) and 0 < values.min() <= 2 and not (values % 1).any())
