"""Names of latitude bands, such as "24N-44N"."""

import re

Band = tuple[float, float]

GLOBE: Band = (-90.0, 90.0)
# GISTEMP's eight bands, into which finer grids are averaged.
STANDARD_EDGES = (-90, -64, -44, -24, 0, 24, 44, 64, 90)

_LATITUDE = r"(\d+(?:\.\d+)?)\s*°?\s*([ns])|equ?|equator|0"
_BAND = re.compile(rf"(?:{_LATITUDE})\s*(?:-|_|to|\s)\s*(?:{_LATITUDE})")
_REGIONS = {
    r"glob(al|e)?": GLOBE,
    r"n[ _]?hem|nh|northern[ _]hemisphere": (0.0, 90.0),
    r"s[ _]?hem|sh|southern[ _]hemisphere": (-90.0, 0.0),
}


def parse_band(name: str) -> Band | None:
    """The southern and northern latitude that a column's name stands for, if it names a band."""
    name = re.sub(r"\s*[(\[].*", "", name.strip().lower())
    for pattern, band in _REGIONS.items():
        if re.fullmatch(pattern, name):
            return band
    if (match := _BAND.fullmatch(name)) is None:
        return None
    ends = (match.group(1, 2), match.group(3, 4))
    south, north = sorted(float(d or 0) * (-1 if side == "s" else 1) for d, side in ends)
    return (south, north) if -90 <= south < north <= 90 else None


def band_name(south: float, north: float) -> str:
    return "-".join(f"{abs(d):g}{'S' if d < 0 else 'N'}" if d else "EQU" for d in (south, north))
