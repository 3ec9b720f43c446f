"""What people call the columns of their tables."""

import re


def key(name: str) -> str:
    """A column's name without letter case, punctuation or a unit in brackets.

    >>> key("Time_Step"), key("Flow (MW)")
    ('timestep', 'flow')
    """
    return re.sub(r"(?<=.)[(\[][^(\[]*[)\]]$|[\W_]", "", name.casefold())


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case.

    >>> words("FromNodeID"), words("start_station (2024)")
    (['from', 'node', 'id'], ['start', 'station'])
    """
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def has_word(name: str, among: frozenset[str]) -> bool:
    """Whether a name, or one of its words, is among these."""
    return key(name) in among or not among.isdisjoint(words(name))


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These name an end of an edge on their own, or as one word of a name such as FromNodeId.
END_WORDS = {
    "source": _set("source src from origin orig tail sender exporter init"),
    "target": _set("target tgt to destination dest dst head receiver importer sink term"),
}
LAST_RESORT_ENDS = {
    "source": _set("start u i o node1 nodea"),
    "target": _set("end v j d node2 nodeb"),
}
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
TRIP_WORDS = _set("duration tripduration age birth birthyear gender")
TOTAL_WORDS = _set("total totals totale gesamt summe insgesamt")
TOTAL_NAMES = _set("all sum world wld overall")

LINK_WORDS = _set("link edge border pair od corridor connection interconnector route")
NODE_WORDS = _set("node vertex location station stop place state page zone site airport city")
ROUTE_WORDS = _set("trajectory path route trip journey track walk sequence session user vehicle")
STEP_WORDS = _set("step order sequence seq position rank index t")


def is_short_header(cells: list[str]) -> bool:
    """Whether a row of one or two cells names columns, by its usual words."""
    pairs = (word for pair in PAIRED_ENDS for word in pair)
    known = LINK_WORDS.union(NODE_WORDS, ROUTE_WORDS, SNAPSHOT_NAMES, *END_WORDS.values(), *pairs)
    known |= ID_WORDS | VALUE_NAMES | {"count", "nodes", "stops"}
    brief = all(len(words(cell)) <= 3 and not re.search(r"\d|;", cell) for cell in cells)
    return len(cells) <= 2 and brief and any(has_word(cell, known) for cell in cells)
