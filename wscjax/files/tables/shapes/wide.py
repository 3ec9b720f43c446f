"""Wide tables: a column for each link, or a column for each period."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.codes import Coded, occurrence
from wscjax.files.tables.columns import Search
from wscjax.files.tables.dates import readings
from wscjax.files.tables.labels import twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import NONE, Options, Unsettled, listed
from wscjax.files.tables.shapes import ends
from wscjax.files.tables.shapes.edges import read_features
from wscjax.files.tables.snapshots import Snapshots
from wscjax.files.tables.vocabulary import is_side, is_total, key, names_line
from wscjax.files.text import count, quote

_DECORATION = re.compile(
    r"(?i)^(?:(?:net|flows?|from)[_ :]+)+|\s*(?:\[[^\[]*\]|\((?:[kMG]?Wh?)\))$"
)
_YEAR = re.compile(r"[XY]?((?:1[6-9]|2[01])\d\d)\s*(?:\[.*\]|\(.*\)|\*+|[pe])?")
_UNIT = re.compile(r"[(\[]([kMG]?Wh?)[)\]]$")
_JOINT = re.compile(r"(?i)[\W_]+to[\W_]+|[\W_]+")
_CIRCUIT = re.compile(r"(.*\D)\.\d|(.+?) ?(?:#\d|\(\d\))")  # pandas marks a repeat the first way.
_NOT_NODES = vocab.VALUE_NAMES | vocab.ANY_END


def has_link_columns(search: Search) -> bool:
    """Whether most columns are named after links."""
    return 2 * len(_link_columns(search, insist=False)) > len(amount_columns(search))


def read_link_columns(search: Search, options: Options) -> Links:
    options.allow("snapshot", "a table with a column for each link")
    rows = search.rows
    search.take_several("snapshot", options.snapshot)
    search.leave(search.where(listed(options.drop).__contains__))
    if not (pairs := _link_columns(search, insist=True)):
        raise ValueError(
            f"{rows.name}: the columns ({search.describe()}) do not each name two "
            "ends; write them as A>B, or change `shape`"
        )
    pairs, marked = _without_circuit_marks(pairs)
    links = from_link_columns(search, pairs, options)
    _refuse_others(search, pairs)
    circuit = occurrence(links.pair[: len(pairs)])
    if not circuit.any() or options.repeats == "mean" or (options.directed and options.repeats):
        return links
    if options.repeats is None and not options.directed:
        _refuse_copies(search, links, list(pairs), marked)
    return replace(links, line=Coded.of(map(str, circuit + 1)).tile(len(rows)))


def from_link_columns(search: Search, pairs: dict[int, tuple[str, str]], options: Options) -> Links:
    """The values of the columns that have these ends, with a snapshot for each row."""
    rows = search.rows
    times = search.having("snapshot")
    search.leave(pairs)
    if options.snapshot is None:
        leading = [j for j in search.free if j < min(pairs)]
        times = search.choose_snapshots(search.times(by_content=True) or leading[-1:])
    first = next(iter(pairs))
    search.rows.notes.append(
        f"Read {count(len(pairs), 'column')} as links, such as {quote(search.names[first])} from "
        f"{quote(pairs[first][0])} to {quote(pairs[first][1])}."
    )
    snapshots = search.snapshots(times)
    if not times and options.snapshot is None:
        snapshots = Snapshots.called("", map(str, range(len(rows))))
    row = np.arange(len(rows)).repeat(len(pairs))
    tails, heads = (Coded.of(end).tile(len(rows)) for end in zip(*pairs.values(), strict=True))
    return replace(
        Links.between(rows.take(row), tails, heads),
        values=parse_column(rows, list(pairs), options.decimal).ravel(),
        snapshots=snapshots.take(row),
        timed_rows=bool(times),
        columns=search,
    )


def has_period_columns(search: Search) -> bool:
    """Whether two columns or more are named after periods, and none as the value."""
    return len(_period_columns(search)) > 1 and not search.named(vocab.VALUE_NAMES)


def read_period_columns(search: Search, options: Options) -> Links:
    takes = "source target link line snapshot features"
    options.allow(takes, "a table with a column for each period")
    if options.snapshot not in (None, NONE):
        raise ValueError("the columns are the snapshots here; drop `snapshot`, or set it to none")
    ends.take_given(search, options)
    search.take_several("features", options.features)
    ends.find(search)
    periods = _period_columns(search)
    if len(periods) < 2:
        amounts_only = search.where(lambda name: not names_line(name))
        periods = {j: search.names[j] or str(j) for j in amounts_only if search.holds_numbers(j)}
    if not periods:
        raise ValueError(f"{search.rows.name} has no columns of numbers; change `shape`")
    if len(set(periods.values())) < len(periods):
        raise ValueError(f"{search.rows.name}: two columns name the same period; delete one")
    search.leave(periods)
    names = search.describe(*periods)
    search.rows.notes.append(f"Read {count(len(periods), 'column')} as snapshots: {names}.")
    links = ends.read(search, list(periods), options.drop)
    values = parse_column(links.rows, list(periods), options.decimal)
    row, period = np.indices(values.shape).reshape(2, -1)
    links = replace(links, features=read_features(search, options.decimal)).take(row)
    if not options.snapshot:
        links = replace(links, snapshots=Snapshots.called("period", periods.values()).take(period))
    return replace(links, values=values.ravel(), columns=search)


def amount_columns(search: Search) -> list[int]:
    """The free columns that are no index or time."""
    timed = set(search.worded(vocab.TIME_WORDS - {"at"})) - set(search.where(ends.ARROW.search))
    indices = search.named(vocab.INDEX_NAMES | vocab.SNAPSHOT_NAMES)
    return sorted(set(search.free).difference(timed, indices))


def _link_columns(search: Search, insist: bool) -> dict[int, tuple[str, str]]:
    arrows = set(search.where(ends.ARROW.search))  # These have to hold flows.
    columns = (j for j in amount_columns(search) if j in arrows or _may_hold_flows(search, j))
    names = {j: _DECORATION.sub("", search.names[j]) for j in columns}
    clear = {j: pair[n] for j, n in names.items() if (pair := ends.split_links([n], weak=False))}
    clear = {j: pair for j, pair in clear.items() if _NOT_NODES.isdisjoint(map(str.lower, pair))}
    others = {j: name for j, name in names.items() if j not in clear}
    pairs = ends.split_links(others.values(), weak=True) or {}
    tails, heads = ({pair[end] for pair in pairs.values()} for end in (0, 1))
    # In a network, unlike in temp_min and temp_max, some name is found on both sides.
    network = len(pairs) > 1 and tails & heads and _NOT_NODES.isdisjoint(map(key, tails | heads))
    if pairs and (network or (insist and not clear)):
        clear |= {j: pairs[name] for j, name in others.items()}
    else:
        clear |= _between(others, clear.values())
    return dict(sorted(clear.items()))


def _between(names: dict[int, str], pairs: Iterable[tuple[str, str]]) -> dict[int, tuple[str, str]]:
    """The columns that join two nodes of these links by another mark, as A-C does beside A>B."""
    nodes = {twin_key(node): node for node in chain(*pairs)} if names else {}
    found = {}
    for j, name in names.items():
        cuts = [(name[: cut.start()], name[cut.end() :], cut[0]) for cut in _JOINT.finditer(name)]
        for tail, head, mark in cuts:
            if twin_key(tail) in nodes and twin_key(head) in nodes:
                if mark.strip().startswith(("<", "\u2190")) and ">" not in mark:
                    tail, head = head, tail
                found[j] = nodes[twin_key(tail)], nodes[twin_key(head)]
    return found


def _without_circuit_marks(
    pairs: dict[int, tuple[str, str]],
) -> tuple[dict[int, tuple[str, str]], set[int]]:
    """Read "a>b #2" beside "a>b" as a second line. Also gives the columns that a person marked."""
    found = dict(pairs)
    marked = set()
    sources = {tail for tail, _ in pairs.values()}
    nodes = sources.union(head for _, head in pairs.values())
    plain = set(pairs.values())
    for j, (tail, head) in pairs.items():
        if head in sources or not (mark := _CIRCUIT.fullmatch(head)):
            continue
        if (tail, mark[1] or mark[2]) in plain or mark[2] in nodes:
            found[j] = tail, mark[1] or mark[2]
            marked |= {j} if mark[2] else set()
    return found, marked


def _refuse_copies(search: Search, links: Links, columns: list[int], marked: set[int]) -> None:
    """Refuse two columns of one link with the same values: equal twins, or one line twice."""
    seen = set()
    values = np.nan_to_num(links.values).reshape(-1, len(columns)).T
    for j, pair, column in zip(columns, links.pair, values, strict=False):
        if (pair, column.tobytes()) in seen and column.any() and j not in marked:
            raise Unsettled(
                f"{search.rows.name}: the column {search.describe(j)} repeats another; set "
                "`repeats` to sum if they are parallel lines, or to mean if it is a copy",
                {"repeats": "sum"},
            )
        seen.add((pair, column.tobytes()))


def _refuse_others(search: Search, pairs: dict[int, tuple[str, str]]) -> None:
    """Refuse links in different units, and a column of numbers that may be one more link."""
    units = {j: unit[1] for j in pairs if (unit := _UNIT.search(search.names[j]))}
    usual = Counter(units.values()).most_common(1)
    if odd := [j for j in units if units[j].lower() != usual[0][0].lower()]:
        raise Unsettled(
            f"{search.rows.name}: {search.describe(*odd)} is not in {usual[0][0]}, as the other "
            "links are; convert it, or set `drop` to it",
            {"drop": [search.names[j] for j in odd]},
        )
    nodes = {twin_key(node) for node in chain(*pairs.values())}
    for j in filter(search.holds_numbers, amount_columns(search)):
        name = _DECORATION.sub("", search.names[j])
        parts = _JOINT.split(name)
        facts = any(is_side(part) or is_total(part) for part in parts)
        touches = len(parts) > 1 and not nodes.isdisjoint(map(twin_key, parts))
        halves = ({twin_key(name[:i]), twin_key(name[i:])} for i in range(len(name[:99])))
        dashed = len(parts) == 2 and re.search("[-\u2013]", name)
        if (touches or any(map(nodes.issuperset, halves)) or dashed) and not facts:
            raise Unsettled(
                f"{search.rows.name}: the column {search.describe(j)} may be a link; name it as "
                "A>B, or set `drop` to it",
                {"drop": [search.names[j]]},
            )


def _period_columns(search: Search) -> dict[int, str]:
    found = {}
    for j in search.free:
        name = search.names[j]
        if year := _YEAR.fullmatch(name):
            found[j] = year[1]
        elif name and readings([name]):
            found[j] = name
    return {j: name for j, name in found.items() if _may_hold_flows(search, j)}


def _may_hold_flows(search: Search, j: int) -> bool:
    return search.holds_numbers(j) or not search.sample(j)
