"""From the cells of a table to its flows, each once, between the nodes that the user wants."""

from dataclasses import replace
from itertools import chain, compress

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.labels import twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.missing import with_marks, without_codes
from wscjax.files.tables.options import NONE, Options, listed
from wscjax.files.tables.renaming import Renaming, find_renaming, rename
from wscjax.files.tables.repeats import each_report_once
from wscjax.files.tables.shapes.margins import require_nodes
from wscjax.files.tables.shapes.recognition import find_links
from wscjax.files.tables.snapshots import Snapshots, arrange
from wscjax.files.tables.totals import one_measure, total_nodes, total_snapshots
from wscjax.files.text import quote


def clean_links(table: Table, supply: Table | None, options: Options) -> tuple[Links, Renaming]:
    """The values with their snapshots in order, and what became of the table's labels."""
    links = find_links(with_marks(table, options.missing, options.decimal, table.notes), options)
    renaming = find_renaming(links, options.merge, options.drop, _no_nodes(links, supply, options))
    dropped = set(map(str, listed(options.drop))).difference(links.labels)
    # Different nodes are merged last, as their rows are no repeats of each other.
    merged = {old: new for old, new in renaming.items() if new and twin_key(old) != twin_key(new)}
    links = rename(links, {old: renaming[old] for old in renaming.keys() - merged})
    if links.sides is not None and options.shape is None:
        sides = ([renaming.get(label, label) for label in side] for side in links.sides)
        require_nodes(links, *(list(dict.fromkeys(filter(None, side))) for side in sides))

    unwanted = [m for m, stamp in enumerate(links.snapshots.stamps) if dropped & set(stamp)]
    links = _without_snapshots(links, unwanted, "as `drop` says")
    if not (links.counted or links.differences):
        values = without_codes(links.rows, links.values, links.pair, options.missing)
        links = replace(links, values=values)
    of_amounts = not (links.counted or links.contest)
    may_have_totals = of_amounts and not options.log and NONE not in dropped
    if may_have_totals:
        links = _without_snapshots(links, total_snapshots(links), "as the sum of others")

    dates = None if links.timed_steps else options.dates
    links = replace(links, snapshots=arrange(links.snapshots, dates, table))
    if of_amounts:
        added = not (are_means(links, options) or are_parallel(links, options))
        links = one_measure(links, added, options)
    if may_have_totals and (totals := dict.fromkeys(total_nodes(links))):
        renaming |= totals
        links = rename(links, totals)
    if of_amounts and not options.log:
        links = each_report_once(links, are_parallel(links, options), options)
    return rename(links, merged) if merged else links, renaming


def are_means(links: Links, options: Options) -> bool:
    """Whether the rows of a pair are averaged."""
    return options.repeats == "mean" or (options.repeats is None and (options.log or links.matches))


def are_parallel(links: Links, options: Options) -> bool:
    """Whether repeated rows in a snapshot are one-way links of their own."""
    pooled = options.snapshot is not None and not links.snapshots.headers
    combined = pooled or links.counted or links.imports is not None or are_means(links, options)
    return options.directed and options.repeats is None and not combined


def _no_nodes(links: Links, supply: Table | None, options: Options) -> set[str]:
    """Besides a node, `drop` may name a snapshot, a column, a line or a supply's node."""
    others = {"", *chain(*links.snapshots.stamps)}
    if links.columns and not links.header("source") and not links.header("link"):
        others.update(links.columns.names.values())
    if options.drop is not None:
        others.update(links.rows.texts if options.links else (), supply.texts if supply else ())
    return others


def _without_snapshots(links: Links, places: list[int], why: str) -> Links:
    if not places:
        return links
    headers, stamps, of, _ = links.snapshots
    kept = ~np.isin(np.arange(len(stamps)), places)
    if not kept[of].any():
        raise ValueError(f"{links.rows.name} has no rows left; change `drop`")
    names = links.snapshots.names
    links.rows.notes.append(f"Left out the snapshot {quote(*(names[m] for m in places))}, {why}.")
    snapshots = Snapshots(headers, list(compress(stamps, kept)), (kept.cumsum() - 1)[of])
    return replace(links, snapshots=snapshots).take(kept[of])
