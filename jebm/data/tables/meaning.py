"""What a series means: its unit, its sign and its extent.

Every observation comes here with a `Description`, which is all that its source says of it. An
option counts first, then what is said of the series itself, then the file's titles, and last a
default. Whatever is stated is obeyed or refused. Each decision goes into the series' reading with
its origin, so that the user can see what was understood.
"""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from jebm.core.messages import printable
from jebm.data.tables.table import AGES, GLOBE, Band, Description, cleaned, plain, spoken
from jebm.physics.ocean import Depths, as_layer, depths_text

# The parts of a reading by name, each in words and with its origin in brackets.
Parts = dict[str, str]

# Each layer's share of the Earth's gain from 1971 to 2020, from the same table of Forster et al.,
# "Indicators of Global Climate Change", as the assessed gains.
SHARES: dict[Depths, float] = {
    (0, math.inf): 0.91,
    (0, 700): 0.57,
    (0, 2000): 0.84,
    (700, 2000): 0.28,
    (2000, math.inf): 0.07,
}
UNITS = {"temperature": "K", "net_flux": "W m-2", "heat_content": "ZJ", "ice_edge": "degree"}
_ADVICE = {
    "K": '"K" or "0.01 K"',
    "W m-2": '"W m-2" or "mW m-2"',
    "ZJ": '"ZJ", "1e22 J" or "J"',
}
# A unit may have a factor before it, as a number or a prefix, and be a rate or a density.
_FACTOR = (
    r"(?:(?<![a-z\d.])|(?<=\bx))"
    r"(?:(?:10 ?(?:\^|\*\*)? ?\{?|1(?:\.0*)?e\+?)(?P<power>\d\d|-0?\d)\}?[ _*]*"
    r"|(?P<part>0\.0*1|1/10+|10+ths|tenths?|hundredths?)(?:ths)?(?: of)?(?: an?)? ?)?"
    r"(?P<prefix>zetta|yotta|exa|milli|centi|[zyemc])?(?(prefix) ?)"
)
_AFTER = (
    r"(?![a-z\d])(?: ?[x*×] ?(?:(?:10\^|1e)(?P<later>2\d)|(?P<times>10+)))?"
    r"(?P<per> ?/ ?(?:m|y|[ask]\b|dec|cent|10+\b)| per "
    r"|[ _.*]+(?:m|yr?|[ask]|decade) ?\^?-[12]|_m2)?"
)
_SPELLINGS = {
    "K": r"(?:°|o|deg(?:rees?)?[ _.]?)?(?:[ck]|celsius|kelvins?)|deg(?:rees?)?",
    "W m-2": r"w(?:atts?)?[ _.*·]*(?:/ ?\(?|per )?(?:m[ ^*{_]*-?2|square met(?:er|re))",
    "ZJ": r"j(?:oules?|(?!-d|\. ?[a-z]{2}))",
    "": r"pp[mbt]v?|[kpt]w|gtc(?:o2)?|mm|fahrenheit|(?:°|deg(?:rees?)?[ _.]?|(?<=[(_]))f",
}
_PATTERNS = {unit: re.compile(f"{_FACTOR}(?P<unit>{p}){_AFTER}") for unit, p in _SPELLINGS.items()}
_POWERS = {"z": 21, "y": 24, "e": 18, "m": -3, "c": -2, "t": -1, "h": -2}
# What stands in the place of a unit, and is none.
_NO_UNIT = r"^(1|none|unknown|unitless|dimensionless)?$|\d{3}|anom"
# Brackets may also hold a remark, such as "all-sky" or "infilled".
_LIKE_A_UNIT = (
    r"^[%‰]|\^|/ ?(c?m|yr|day|s\b)|[a-z]-[12]\b|^per ?(mil|cent)|z.score|^(standard|normal)i[sz]ed"
    r"|^([kmgtpμnhc]?(t|g|m|w|pa|bar|mol|sv)|psu|du|ft|sigma|sd)\b(?![-.])"
)
_REMARK = r"\W|\d|(ed|al|ly|ing|is)$|^(mean|median|best|raw|obs|all|up|down|land|ocean|glob|anthro)"
_SCALING = (
    r"(?<![\d*])(?<!\d )((?<![a-z])x|[×*]|times|(divid|multipl|scal)\w+ (\w+ ){0,2}by) ?"
    r"(10+|0\.0*1)\b(?![\^*])"
)
# The names of jebm's quantities, and of others that are often found beside them.
_OURS = r"temp|forcing|flux|imbalance|heat|ohc|\b(t|tas|gmst|gsat|e?rf|net|eei|total)\b"
_FOREIGN = (
    r"\bs?aod|optical|emission|concentration|mixing ratio|[dδ] ?18 ?o|precip|sea level|sunspot"
)
_UP = r"\b(up(wards?|welling)?(?! to)|out(wards?|going)|(out |in)?to space|los[sei]\w*|cool\w*)\b"
_DOWN = r"\b(down\w*|in(wards?|coming|to)|asr|absor\w+|gain\w*|warm\w*|heating)\b"
_VERB = r"(?:is|are|means?|indicates?|denotes?|represents?|for|when|if)"
_FILLER = r"(?:(?:an?|the|net|energy|heat|earth|planet|ocean|is|more|flux|directed|radia\w+) )"
_SIGN = (
    rf"(positive|negative) (?:values? |flux\w* )?(?:{_VERB} {_FILLER}{{0,4}}|{_FILLER}?)(up|down)\b"
    r"|\b(up|down) (?:is )?(positive|negative)\b(?! feedback)"
)
_WAY = (
    r"\b(up|down)(?:wards?|welling)\b|\b(net|flux) (up|down)\b(?! to)|(?:^|net |toa |name )outgoing"
    r"|\b(up|down|outgoing|incoming|olr|asr) (?:\w+ )?(?:minus|less)\b"
    r"|\b(net|heat|energy) (loss|gain)"
)
_OCEAN = (
    r"ocean|ohc|\b(hc|wo|argo|seas?|marine|deep|upper|abyss\w*)\b|^(nh|sh)$"
    r"|\d ?(k?m(et\w+)?|ft|feet|fathoms?)\b|\b(depth|layer|lev\b)|(?<!\d)[37]00(?!\d)"
)
_NO_OCEAN = r"\b(land|ground|continent|atmos|cryo|ice\b)"
_BASIN = r"atlantic|pacific|indian|southern ocean|mediterranean|arctic|tropic|\b[ns]h \d"
_REGION = rf"{_BASIN}|polar|europe|\basia|africa|america|hemispher|\b([ns]h|nino\d*|\d\d ?[ns])\b"
_GLOBAL = r"glob|world|earth|\b(wo|glb|gmst|gsat)\b"
_BASELINE = r"\b(1[89]|20)\d\d (to )?(19|20)\d\d\b"
_LAYER = re.compile(
    r"(?<![\d.])(?P<below>(?:below|beneath|under|deeper than|>)[ _]?)?"
    r"(?P<top>\d{1,4})(?P<m> ?m(?![a-z]))?"
    r"(?:[ _]?(?:(?P<dash>-|to)|_| )[ _]?"
    r"(?P<bottom>\d{3,4}(?!\d)|\d\d(?= ?m\b)|bottom|(?:sea ?)?floor)"
    r"(?:(?P<n> ?m(?![a-z]))|(?P<other> ?(?:f[eo]*t|fathom|[ck]m|kilom|centim)))?)?"
)


class Meaning(NamedTuple):
    """The factor that gives a series jebm's unit and sign, its attributes, and the reasons."""

    factor: float
    attributes: dict[str, object]
    parts: Parts
    band: Band


def _units_in(text: str, is_firm: bool) -> Iterator[tuple[str, float, str]]:
    """Each one's kind among `UNITS`, or "" for another; its size in that; and its words."""
    for kind, pattern in _PATTERNS.items():
        for match in pattern.finditer(cleaned(text).lower()):
            part, unit = match["part"] or "", match["unit"]
            # In a name or in prose, a letter may be anything, and a degree may be of latitude.
            is_vague = kind == "K" and (len(unit) == 1 or re.fullmatch("deg(rees?)?", unit))
            is_scaled = part.isalpha() or (part and unit == "c") or match["prefix"] == "m"
            if is_vague and not (is_firm or is_scaled or unit == "k"):
                continue
            power = int(match["power"] or match["later"] or 0) - (match["times"] or "").count("0")
            power += _POWERS.get((match["prefix"] or "")[:1], 0)
            power += _POWERS.get(part[:1], -part.count("0"))
            yield "" if match["per"] else kind, 10.0 ** (power - 21 * (kind == "ZJ")), match[0]


def is_unit(text: str) -> bool:
    """Whether a cell is a unit of a series or of an age, and nothing else."""
    text = cleaned(text).lower().strip("()[]")
    is_other = re.fullmatch("[%‰]|per ?mil+e?", text) or re.search(AGES, plain(text[:20]))
    return bool(is_other or any(pattern.fullmatch(text) for pattern in _PATTERNS.values()))


def own_unit(about: Description) -> float | None:
    """The size in jebm's unit of the one that a column states for itself, if any."""
    wanted = UNITS.get(about.quantity)
    return next((s for kind, s, _ in _units_in(about.stated_unit, True) if kind == wanted), None)


def _units_in_prose(
    prose: str, wanted: str, about: Description, largest: float
) -> list[tuple[str, float, str]]:
    """Prose may speak of anything. A unit in it follows "in", "units" or a bracket."""
    prose = re.sub(r"(?i)(?<!and )\b(errors?|uncertaint\w+) (are |is )?(in |[(\[])", "", prose)
    phrases = re.findall(
        r"(?i)(?:\b(?:in|units?(?: are| is)?)\b|[(\[]|(?=deg\w* fahr))[:= ]*(?=(.{1,40}))", prose
    )
    is_named = re.search("forcing|erf|anom|temp", plain(about.name))
    found = [
        unit
        for text in ([prose] if wanted == "ZJ" else phrases)
        for unit in _units_in(text, False)
        if (wanted == "ZJ" or re.match(f"(deg\\w* )?{re.escape(unit[2])}", cleaned(text).lower()))
        and (unit[0] == wanted or not about.others or "f" in unit[2])
        # A lone J in prose is more likely an author's initial than a unit.
        and (unit[2] != "j" or largest > 1e15)
        and not (is_named and unit[2].startswith("pp"))
    ]
    # What follows the right unit may be a hint on how to convert it.
    return [unit for unit in found if unit[0] == wanted or found[0][0] != wanted]


def _unit(wanted: str, about: Description, option: str | None, largest: float) -> tuple[float, str]:
    """The size of the series' unit in the `wanted` one. `largest` is that of its values."""
    advice = f"convert it, or say which it is in with {about.option('units')}: {_ADVICE[wanted]}"
    if option is not None:
        named = {size for kind, size, _ in _units_in(str(option), True) if kind == wanted}
        if len(named) != 1:
            raise ValueError(f"units must be {_ADVICE[wanted]}, not {option!r}.")
        return named.pop(), f"{option} (option)"
    own = about.stated_unit
    stated = list(_units_in(own, True))
    is_shared = len(about.others) > 1 and set(about.others.values()) == {own}
    if about.name == "tas" and is_shared and stated and stated[0][0] == "W m-2":
        return 1.0, f"K (file: by the name tas, since {own!r} is given to every variable)"
    prose = f"{about.attributes.get('long_name', '')}; {about.remarks}".split("\n")
    in_prose = [_units_in_prose(text, wanted, about, largest) for text in prose]
    in_name = list(_units_in(re.sub(r"\d ?pp", "", about.name), False))
    labels = (about.attributes.get(key, "") for key in ("long_name", "standard_name"))
    name, text = spoken(" ".join(map(str, (about.name, *labels)))), cleaned(own).lower()
    is_ours = re.search(_OURS, name)
    # After a name that does not tell the quantity, any lone word but a proper name may be its unit.
    is_lone = own.islower() and not (is_ours or "anom" in name or re.search(_REMARK, text))
    is_like = about.unit or is_lone or re.search(_LIKE_A_UNIT, text)
    is_firm = is_like and (own in ("%", "‰") or not re.search(_NO_UNIT, plain(own)))
    scaling = re.search(_SCALING, cleaned(f"{about.name}; {about.notes}; {about.remarks}").lower())
    for found in (stated, in_name, *in_prose):
        sizes = {size: words for kind, size, words in found if kind == wanted}
        if any(re.search("fahrenheit|f$", words) for *_, words in found):
            raise ValueError(f"{about.subject} is in degrees Fahrenheit; {advice}.")
        if len(sizes) == 1:
            ((size, words),) = sizes.items()
            if size == 1 and scaling:
                break
            return size, f"{own if found is stated else words} (file)"
        if found or (found is stated and is_firm):
            said = own if found is stated else " and ".join(words for *_, words in found)
            raise ValueError(f"{about.subject} is in {said!r}, and not in {wanted}; {advice}.")
    if scaling:
        raise ValueError(f"{about.subject} is scaled ({scaling[0]!r}); {advice}.")
    if re.search(_FOREIGN, name) and (not is_ours or is_ours[0] == "total"):
        raise ValueError(f"{about.subject} is named as something not in {wanted}; {advice}.")
    if wanted != "ZJ":
        return 1.0, f"{wanted} (default)"
    # Providers use ZJ, 10²² J and J, of which the numbers alone tell only the last.
    if largest > 1e15:
        return 1e-21, "J (file: by the size of its numbers)"
    # Two state no unit in their files. Each is known by a column that only it has.
    for column, size in {"ocean full depth error": 1.0, "wose": 10.0}.items():
        if column in map(plain, about.others):
            return size, f"{size:g} ZJ (default for this provider's columns)"
    raise ValueError(f"{about.subject} has no clear unit{f' in {own!r}' * bool(own)}; {advice}.")


def _signs_in(text: str) -> set[str]:
    """The ways that phrases such as "upward positive" and "negative down" call positive."""
    text = re.sub(_DOWN, "down", re.sub(_UP, "up", text))
    text = re.sub(r"\bsign (convention )?(?=up|down)", "positive ", text)
    phrases = map("".join, re.findall(_SIGN, text))
    return {"up" if ("up" in words) == ("positive" in words) else "down" for words in phrases}


def _way_in(text: str) -> set[str]:
    """The way that a flux is named after. In "incoming less outgoing" the first word counts."""
    match = re.search(_WAY, re.sub(r"\b(minus|less) .*", r"\1", text))
    return {"up" if re.search("up|outgoing|olr|loss", match[0]) else "down"} if match else set()


def _direction(about: Description, option: str | None, usual: str | None) -> tuple[int, str]:
    """The factor that makes a flux positive downward."""
    if option not in (None, "up", "down"):
        raise ValueError(f"positive must be 'up' or 'down', but is {option!r}.")
    # A bare word, as in "(W/m2; up)", counts in a title only where that speaks of the net flux.
    mark = r"[(\[;,] ?(?=(up|down) ?[)\];,])"
    own = re.sub(f"(?i){mark}", " positive ", f"{about.name}; and {about.notes};")
    titles = re.sub(rf"(?i)(\bnet\b[^)]{{0,60}}?){mark}", r"\1 positive ", about.remarks)
    own, titles = (spoken(re.sub(r"\+(ve)? ?(?=up|down)", " positive ", t)) for t in (own, titles))
    named = re.findall(r"\bnet (?:heat |energy )?\w+", titles)
    in_titles = _signs_in(titles) or _way_in("".join(named[:1]))
    # Beside a flux, the titles speak of that and not of a forcing.
    if about.quantity == "forcing" and re.search(r"flux|\bnet\b", plain(" ".join(about.others))):
        usual = "down"
    stated = _signs_in(own) or _way_in(own) or ({usual} if usual else in_titles)
    convention = re.search(rf"(positive|negative) (values?|{_VERB})\b", f"{own} {titles}")
    is_unclear = convention and not stated and about.quantity != "forcing"
    if option is None and (len(stated) > 1 or is_unclear):
        raise ValueError(f"{about.subject} has no clear direction; use {about.option('positive')}.")
    origin = "option" if option else "file" if stated else "default"
    way = option or next(iter(stated), "down")
    return (-1 if way == "up" else 1), f"positive {way}ward ({origin})"


def _layers_in(text: str) -> set[Depths]:
    """Each range of depths that the text names. Two numbers without metres may also be years."""
    found = set()
    text = re.sub(r"(?<=\d),(?=\d{3})", "", cleaned(text).lower())
    text = re.sub(r"(\d+ ?m)\+", r">\1", re.sub(r"met(er|re)s?\b", "m", text))
    for match in _LAYER.finditer(text):
        top, bottom = int(match["top"]), match["bottom"]
        is_range = bottom and (not bottom.isdigit() or top < int(bottom))
        # The number before a lone depth may also be a year, or a version as in "v4 700m".
        is_top = top < 1800 and (match["dash"] or not text[: match.start()][-1:].isalpha())
        is_round = top % 50 == 0 and (match["n"] or top < 1000)
        depth = int(bottom) if match["n"] and bottom.isdigit() else top * bool(match["m"])
        if match["other"]:
            continue
        if is_range and (match["m"] or is_round or (is_top and match["n"])):
            layer = min(top, 5999), int(bottom) if bottom.isdigit() else None
        elif depth > 9 and (match["below"] or not re.search("deep|abyss", text[: match.start()])):
            layer = (min(depth, 5999), None) if match["below"] else (0, depth)
        else:
            continue
        found.add(as_layer("depths", layer))
    return found | ({(0, math.inf)} if re.search("full depth|whole ocean", plain(text)) else set())


def extent_of(depths: Depths | None) -> dict[str, object]:
    """The attributes that say how much of the Earth a record of heat measures."""
    if depths is None:
        return {"share": 1.0}
    return {"depths": depths, "share": SHARES.get(depths, math.nan)}


def _is_regional(about: Description) -> bool:
    """Whether it is said to be of a region whose latitudes are not given."""
    if about.band is not None and "basin" not in about.attributes:
        return False
    label = plain(" ".join(str(about.attributes.get(key, "")) for key in ("basin", "region")))
    if label and not re.search(rf"{_GLOBAL}|^all\b", label):
        return True
    own, titles = plain(f"{about.name} {about.attributes.get('long_name')}"), plain(about.remarks)
    # Titles may also name an institute, or list the regions that a global record covers.
    is_titled = re.search(
        rf"({_REGION})\w* (surface |air |net |annual )*(temp|anom|mean|flux)", titles
    )
    is_named = re.search(_REGION, own) or (is_titled and not re.search(_GLOBAL, titles))
    return bool(is_named and about.band is None and not re.search(_GLOBAL, own))


def _extent(about: Description, option: Depths | None) -> tuple[dict[str, object], str]:
    """Where the heat is. A share that is not known is NaN."""
    if option is not None:
        return extent_of(option), f"{depths_text(option)} (option)"
    given = {key: about.attributes.get(key, "") for key in ("share", "depths")}
    if given := {key: value for key, value in given.items() if not isinstance(value, str)}:
        return given, ", ".join(f"{key} {value}" for key, value in given.items()) + " (file)"
    name, around = plain(about.name), [Path(about.source).stem, *about.remarks.split("\n")]
    is_inventory = any(re.search(_NO_OCEAN, plain(other)) for other in about.others)
    # Titles and notes may also list the basins that a global record covers.
    said = plain(" ".join([name, about.notes, *around]))
    is_global = re.search(_GLOBAL, said) or is_inventory
    if _is_regional(about) or re.search(_BASIN, name if is_global else said):
        return {"share": math.nan}, "a part of the ocean (file)"
    if not re.search(_OCEAN, plain(f"{name} {about.notes}")) and not _layers_in(about.name):
        if re.search(_NO_OCEAN, name) or re.match(rf"{_NO_OCEAN}\w* heat", plain(about.remarks)):
            return {"share": math.nan}, "not the whole Earth (file)"
        if re.search(r"earth|\beei\b", name) or is_inventory:
            return extent_of(None), "the whole Earth (file)"
        if not any(re.search(_OCEAN, plain(text)) for text in (*around, *about.others)):
            return extent_of(None), "the whole Earth (default)"
    # A name that is more particular than its file cannot take the file's depths.
    is_particular = re.search(r"\d{3}|deep|abyss|upper|lower|shallow", re.sub(_BASELINE, "", name))
    for text in (about.name, about.notes, *around * (not is_particular)):
        if len(layers := _layers_in(text)) == 1:
            return extent_of(*layers), f"{depths_text(*layers)} (file)"
        if layers:
            break
    return {"share": math.nan}, "the ocean to an unknown depth (file)"


def understood(
    about: Description,
    largest: float,
    units: str | None = None,
    positive: str | None = None,
    depths: tuple[float, float | None] | None = None,
    usual: str | None = None,
) -> Meaning:
    """The meaning of a series whose values reach `largest`, under the readers' options.

    `usual` is the direction that the name of a flux implies, which counts before the titles.
    """
    wanted = UNITS.get(about.quantity, "W m-2")
    band = about.band or GLOBE
    if wanted == "degree":
        return Meaning(1.0, {}, {"unit": f"degrees ({'file' if about.unit else 'default'})"}, band)
    factor, unit = _unit(wanted, about, units, largest)
    if wanted == "ZJ":
        attributes, extent = _extent(about, None if depths is None else as_layer("depths", depths))
        return Meaning(factor, attributes, {"unit": unit, "extent": extent}, band)
    if about.quantity != "forcing" and _is_regional(about):
        raise ValueError(
            f"{about.subject} is of a region, and not of the globe; give its latitudes, such as "
            f"64N-90N, as its name or in a column 'region'."
        )
    if wanted == "K":
        return Meaning(factor, {}, {"unit": unit}, band)
    sign, direction = _direction(about, positive, usual)
    return Meaning(sign * factor, {}, {"unit": unit, "sign": direction}, band)


def reading_line(source: str, parts: Mapping[str, str]) -> str:
    """One line, without the characters in a file's names that could control a terminal."""
    order = ("quantity", "unit", "sign", "time", "extent", "errors", "unused")
    said = (f"{key}: {parts[key]}" for key in order if parts.get(key))
    return printable("; ".join([Path(source).name, *said]))
