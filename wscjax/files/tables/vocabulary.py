"""What people call the columns of their tables."""

import re
from collections.abc import Set
from functools import lru_cache


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A column's name without letter case, punctuation or a unit in brackets.

    >>> key("Time_Step"), key("Flow (MW)")
    ('timestep', 'flow')
    """
    return re.sub(r"(?<=.)[(\[][^(\[]*[)\]]$|[\W_]", "", name.casefold())


@lru_cache(maxsize=4096)
def words(name: str) -> list[str]:
    """The words of a column's name, in lower case.

    >>> words("FromNodeID"), words("start_station (2024)")
    (['from', 'node', 'id'], ['start', 'station'])
    """
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def has_word(name: str, among: Set[str]) -> bool:
    """Whether a name, or one of its words, is among these."""
    return key(name) in among or not among.isdisjoint(words(name))


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These name an end of an edge on their own, or as one word of a name such as FromNodeId.
END_WORDS = {
    "source": _set("source src from origin orig tail sender exporter init"),
    "target": _set("target tgt to destination dest dst head receiver importer sink term"),
}
ANY_END = END_WORDS["source"] | END_WORDS["target"]
LAST_RESORT_ENDS = {
    "source": _set("start u i o node1 nodea"),
    "target": _set("end v j d node2 nodeb"),
}
# The two ends of a line, as PyPSA, OpenDSS, MATPOWER and pandapower call them.
BUS_PAIRS = (
    ("bus0", "bus1"),
    ("bus1", "bus2"),
    ("fbus", "tbus"),
    ("frombus", "tobus"),
    ("hvbus", "lvbus"),
)
# The power that enters a line at its first end, and a column that must stand beside it.
LINE_RESULTS = {"pfrommw": "pfrommw", "phvmw": "phvmw", "pf": "pt", "p0": "p1"}
REPORTER, PARTNER = _set("reporter reporting declarant"), _set("partner counterpart")
HOME, AWAY = _set("home host"), _set("away visitor visiting guest")
# These name the ends only when both are there. Flow runs to the winner, who then ranks higher.
PAIRED_ENDS = (
    (_set("start starting begin"), _set("end ending stop finish")),
    (_set("departure dep"), _set("arrival arr return")),
    (_set("pickup pu pick"), _set("dropoff do drop")),
    (_set("out"), _set("in")),
    (REPORTER, PARTNER),
    (_set("loser"), _set("winner")),
    (AWAY, HOME),
)
SCORES = _set("score goal goals points pts runs")
# The usual heads of the scores of the home side, or the first, and of the other.
SCORE_CODES = dict.fromkeys(_set("fthg hg hgoal score1 scorea team1score teamscore"), "home")
SCORE_CODES |= dict.fromkeys(_set("ftag ag vgoal agoal score2 scoreb team2score"), "away")
# These name the sides of a match only beside its result.
FIRST_SIDES = _set("white team team1 teama player player1 playera model1 modela")
SECOND_SIDES = _set("black opponent opp team2 teamb player2 playerb model2 modelb")
WIN_WORDS = _set("winner winning win won victor preferred result results res ftr outcome wl")
MARGIN_WORDS = _set("margin diff difference goaldif lead by spread mov")
FIXTURE_WORDS = _set("round rd season game match matchday gameweek leg stage attendance crowd")

VALUE_NAMES = _set("flow flows value values volume flux amount quantity netflow")
EXPORTS = _set("export exports x reexport reexports exp")
IMPORTS = _set("import imports m reimport reimports imp")
SNAPSHOT_NAMES = _set(
    "snapshot time t date datetime timestamp year quarter month week day hour period step "
    "timestep frame epoch sample trajectory scenario realisation realization"
)
UNTIMED_NAMES = _set("snapshot sample trajectory scenario realisation realization")
TIME_WORDS = _set("time date datetime timestamp mtu utc at starttime stoptime endtime")
INDEX_NAMES = _set("id index idx row no unnamed0") | {""}
ID_WORDS = _set("id uuid guid tripid bikeid userid rowid objectid")
PLACE_WORDS = _set("lat latitude lon lng long longitude")
SERIAL_WORDS = _set("no nr ref serial ticket invoice code key")
TRIP_WORDS = _set("duration tripduration distance speed age birth birthyear gender")

TOTAL_WORDS = _set("total totals totale totaal subtotal grandtotal gesamt summe insgesamt")
WORLD_NAMES = _set("world wld welt monde mundo allcountries allpartners")
TOTAL_NAMES = WORLD_NAMES | _set("all sum tot overall both bothsexes alle")
PLAIN_TOTALS = TOTAL_WORDS | TOTAL_NAMES
# Beside a matrix or a set of links, these head facts about a place or a time.
SIDE_WORDS = _set(
    "net balance saldo migration change difference gross in out inflow outflow inflows outflows "
    "population pop size area share percent mean average avg rank price load temperature gdp "
    "lat latitude lon longitude id code"
)

CURRENCIES = _set("usd eur gbp jpy chf cny cad aud nzd sek nok dkk pln inr brl mxn btc eth")
UNITS = CURRENCIES | _set(
    "kg t tonne tonnes ton tons kt lb dollar dollars euro euros kw mw gw mvar kwh mwh gwh twh "
    "m3 litres liters barrels teu"
)
UNIT_NAMES = _set("unit units uom unitofmeasure unitmeasure currency einheit unité unidad")
RATE_UNITS = re.compile(
    r"(?i)(?<![a-z])(?:[kmg](?:w|va|var)|k?a(?=[)\]])|amps?|power|current|discharge|reading|cfs|"
    r"gpm|lps|(?:m3|m³|l|kg|veh)(?:/|_per_|_)?[sh])(?![a-z])"
)
PRICE_WORDS = _set("rate rates price bid ask mid close quote")
TALLY_WORDS = EXPORTS - {"x"} | IMPORTS - {"m"} | REPORTER | PARTNER
TALLY_WORDS |= _set(
    "exporter importer origin destination sender buyer seller pickup trade trips rides passengers "
    "riders commuters migrants visits calls messages shipments orders sales payment payments "
    "amount quantity tonnes tons usd eur gbp"
)
# The groups of a column with such a name are parts of one flow,
PART_WORDS = _set(
    "sex gender age product commodity goods sector mode purpose class carrier airline vehicle "
    "line circuit cable pipe lane trip ride order ticket invoice shipment transaction"
)
# and these are different measures of it, as are those of a column with such cells.
MEASURE_WORDS = _set(
    "measure indicator variable element metric statistic parameter attribute version revision "
    "vintage model dataset"
)
VERSION_WORDS = _set(
    "actual forecast scheduled planned measured modelled modeled simulated provisional "
    "preliminary revised final capacity price quantity value min max mean average"
)
CONDUCTANCE_WORDS = _set("conductance conductances susceptance admittance siemens")
RESISTANCE_WORDS = _set("resistance reactance impedance ohm ohms")
CURRENT_WORDS = _set("current currents amp amps ampere amperes")
DROP_WORDS = _set("drop voltage volts potential pressure headloss angle")
ZONE_WORDS = _set("timezone tz offset dst fold")

LINK_WORDS = _set("link edge border pair od corridor connection interconnector route")
NODE_WORDS = _set("node vertex location station stop place state page zone site airport city")
ROUTE_WORDS = _set("trajectory path route trip journey track walk sequence session user vehicle")
STEP_WORDS = _set("step order sequence seq position rank index t")


_ID = "(?:id|name|no|nr|num|number|code|idx|index)"
_LINE = re.compile(f"{_ID}?(?:line|circuit|ckt|cable|pipe|branch|wire|transformer|trafo){_ID}?")
_THING = re.compile(f"id|name|(?:link|edge|element|asset|component){_ID}?")


def names_line(name: str) -> bool:
    """Whether a column is named as one of the ids of lines.

    >>> names_line("Line ID"), names_line("ckt"), names_line("line_length")
    (True, True, False)
    """
    return _LINE.fullmatch(key(name)) is not None


def may_name_line(name: str) -> bool:
    """Whether it is named as one of ids, which may be those of lines or of rows."""
    return _THING.fullmatch(key(name)) is not None


def is_short_header(cells: list[str]) -> bool:
    """Whether a row of one or two cells names columns, by its usual words."""
    pairs = (word for pair in PAIRED_ENDS for word in pair)
    known = LINK_WORDS.union(NODE_WORDS, ROUTE_WORDS, SNAPSHOT_NAMES, ANY_END, *pairs)
    known |= ID_WORDS | VALUE_NAMES | {"count", "nodes", "stops"}
    brief = all(len(words(cell)) <= 3 and not re.search(r"\d|;", cell) for cell in cells)
    return len(cells) <= 2 and brief and any(has_word(cell, known) for cell in cells)


def is_total(label: str) -> bool:
    """Whether a label is worded as a total. Only its values tell whether it is one."""
    return has_word(label, TOTAL_WORDS) or key(label) in TOTAL_NAMES or words(label)[:1] == ["all"]


def is_side(label: str) -> bool:
    """Whether a label is worded as a fact, such as "Net migration (2020)", and not as a place."""
    numbered = re.search(r"(?<!\d)\d{1,3}(?!\d)", key(label))
    worded = bool(words(label)) and SIDE_WORDS.issuperset(words(label))
    return key(label) in SIDE_WORDS or (worded and not numbered)


def is_id(name: str) -> bool:
    return key(name) in ID_WORDS or not ID_WORDS.isdisjoint(words(name)[-1:] + words(name)[:1])
