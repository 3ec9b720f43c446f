"""From the cells of a table to its flows, each once, between the nodes that the user wants."""

from dataclasses import replace
from itertools import chain

import numpy as np

from wscjax.files.tables import repeats
from wscjax.files.tables.cells import Table
from wscjax.files.tables.labels import twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.missing import with_marks, without_codes
from wscjax.files.tables.options import NONE, Options, listed
from wscjax.files.tables.renaming import Renaming, find_renaming, rename
from wscjax.files.tables.shapes.margins import require_nodes
from wscjax.files.tables.shapes.recognition import find_links
from wscjax.files.tables.snapshots import Snapshots, arrange, is_series
from wscjax.files.tables.totals import one_measure, total_nodes, total_snapshots
from wscjax.files.text import quote


def clean_links(
    table: Table, supply: Table | None, options: Options, notes: list[str]
) -> tuple[Links, Snapshots, Renaming]:
    """The values, their snapshots in order, and what became of the table's labels."""
    table = with_marks(table, options.missing, options.decimal, notes)
    links = find_links(table, options.shape, options, notes).with_stamps()
    renaming = _renaming(links, supply, options, notes)
    dropped = set(map(str, listed(options.drop))).difference(links.labels)
    # Different nodes are merged last, as their rows are no repeats of each other.
    merged: Renaming = {
        old: new for old, new in renaming.items() if new and twin_key(old) != twin_key(new)
    }
    links = rename(links, {old: renaming[old] for old in renaming.keys() - merged}, notes)
    if links.sides is not None and options.shape is None:
        sides = ([renaming.get(label, label) for label in side] for side in links.sides)
        require_nodes(links, *(list(dict.fromkeys(filter(None, side))) for side in sides))

    stamps = zip(*links.stamps.columns, strict=True)
    unwanted = [m for m, parts in enumerate(stamps) if not dropped.isdisjoint(parts)]
    links = _without_snapshots(links, unwanted, "as `drop` says", notes)
    if not (links.counted or links.differences):
        values = without_codes(links.rows, links.values, links.pair, options.missing, notes)
        links = replace(links, values=values)
    of_amounts = not (links.counted or links.contest)
    may_have_totals = of_amounts and not options.log and NONE not in dropped
    if may_have_totals:
        links = _without_snapshots(links, total_snapshots(links), "as the sum of others", notes)

    dates = None if links.timed_steps else options.dates
    snapshots = arrange(links.stamps, dates, notes, table.name)
    if of_amounts:
        added = not (are_means(links, options) or are_parallel(links, options))
        links = one_measure(links, snapshots.of(links.stamp), added, options, notes)
    if may_have_totals and (totals := total_nodes(links, snapshots.of(links.stamp))):
        notes.append(f"The flows of {quote(*totals)} are the total of the others'.")
        renaming |= dict.fromkeys(totals)
        links = rename(links, dict.fromkeys(totals), notes)
    if of_amounts and not options.log:
        links = _each_report_once(links, snapshots, options, notes)
    return rename(links, merged, notes) if merged else links, snapshots, renaming


def are_means(links: Links, options: Options) -> bool:
    """Whether the rows of a pair are averaged."""
    return options.repeats == "mean" or (options.repeats is None and (options.log or links.matches))


def are_parallel(links: Links, options: Options) -> bool:
    """Whether repeated rows in a snapshot are one-way links of their own."""
    pooled = options.snapshot is not None and not links.stamps.columns
    combined = pooled or links.counted or links.imports is not None or are_means(links, options)
    return options.directed and options.repeats is None and not combined


def _renaming(links: Links, supply: Table | None, options: Options, notes: list[str]) -> Renaming:
    """Besides a node, `drop` may name a snapshot, a column, a line or a supply's node."""
    others = {"", *chain(*links.stamps.columns)}
    if links.columns is not None and not links.header("source") and not links.header("link"):
        others.update(links.columns.names.values())
    if links.columns is not None and options.links is not None and options.drop is not None:
        others.update(links.columns.rows.cells)
    if supply is not None and options.drop is not None:
        others.update(supply.cells)
    return find_renaming(links, options.merge, options.drop, others, notes)


def _without_snapshots(links: Links, places: list[int], why: str, notes: list[str]) -> Links:
    if not places:
        return links
    names = [" / ".join(parts) for parts in zip(*links.stamps.columns, strict=True)]
    kept = ~np.isin(np.arange(len(names)), places)
    if not kept[links.stamp].any():
        raise ValueError(f"{links.rows.name} has no rows left; change `drop`")
    notes.append(f"Left out the snapshot {quote(*(names[m] for m in places))}, {why}.")
    return links.with_stamps(kept)


def _each_report_once(
    links: Links, snapshots: Snapshots, options: Options, notes: list[str]
) -> Links:
    """Without copies and second reports, unless the user says how repeated rows combine."""
    if not options.directed and options.repeats != "sum":
        repeats.refuse_rates(links, snapshots.of(links.stamp))
    if options.repeats is not None:
        return links
    series = is_series(links.stamps, snapshots)
    parallel = are_parallel(links, options)
    links = repeats.without_copies(links, snapshots.of(links.stamp), series, parallel, notes)
    if options.directed:
        return links
    repeats.refuse_symmetry(links, snapshots.of(links.stamp))
    return repeats.from_both_ends(links, snapshots.of(links.stamp))
