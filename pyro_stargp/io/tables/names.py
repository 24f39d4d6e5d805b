"""What the usual column names stand for."""

import re
import unicodedata

DATE_PARTS = ("year", "month", "day", "dayofyear", "hour", "minute", "second")

# Within a role, an earlier name wins where a table has two.
_NAMES = {
    "time": "date datetime timestamp time validtime dates datum messdatum fecha yyyymmdd yyyymmddhh yyyymm "
    "dateutc timeutc datetimeutc obsdate obstime observationdate zeit",
    "year": "year yyyy yr jahr annee ano anno",
    "month": "month mon mo monat mois mes",
    "day": "day dy tag jour dia",
    "dayofyear": "dayofyear doy yday jday julianday",
    "hour": "hour hh stunde heure hora",
    "minute": "minute",
    "second": "second",
    "station": "station stationid stationsid staid stnid stn stationcode stationnumber stationno site siteid gauge "
    "gaugeid gage id code stationname sitename location estacion name",
    "member": "member memberid realization realisation ensemble ensemblemember replicate draw run simulation",
    "past": "past",
    "lon": "lon longitude long lng londeg longitud",
    "lat": "lat latitude latdeg latitud",
    "x": "x easting",
    "y": "y northing",
    "alt": "alt altitude elevation elev altm altitudem elevationm elevm altitud stationheight height",
}
_ROLES = {name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())}
# These are also millimetres, wind direction and relative humidity, so they count only beside the part before them.
SHORT_PARTS = {"mm": ("month", "year"), "dd": ("day", "month"), "hr": ("hour", "day")}


def split_units(header: str) -> tuple[str, str]:
    """Return the name and the units of a header such as "tas (degC)" or "pr [mm]"."""
    match = re.fullmatch(r"(.+?) ?(?:\((.*)\)|\[(.*)\])", header)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (header, "")


def name_key(header: str) -> str:
    """Return a column's name without units, case, accents and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", split_units(header.strip())[0]).casefold())


def usual_role(header: str) -> tuple[str, int]:
    """Return the role that a name suggests, or "", and its rank among the names of that role."""
    return _ROLES.get(name_key(header), ("", 0))
