"""Which dimensions of an array are members, time and space: by CF attributes first, then by the usual names."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import xarray as xr

from .messages import listing, option
from .timing.calendars import holds_dates

_REPLICATE_NAMES = {
    *("member", "members", "member_id", "mem", "number", "realization", "realisation", "replicate", "rep", "run"),
    *("ens", "ensemble", "ensemble_member", "ens_member", "sample", "draw", "simulation", "variant_label"),
}
_REFERENCE_NAMES = {"forecast_reference_time", "reference_time", "reftime", "init", "init_time", "start_date", "sdate"}
# These count replicates only when something else is time: (year, day), or (start date, lead).
_START_NAMES = {"year", "winter", "season", "start", *_REFERENCE_NAMES}
_LEAD_NAMES = {"lead", "leadtime", "lead_time", "step", "forecast_period", "forecastmonth"}
_TIME_NAMES = {
    "time",
    "times",
    "t",
    "date",
    "dates",
    "datetime",
    "timestamp",
    "valid_time",
    "time_counter",
    "hour",
    "day",
    "dayofyear",
    "month",
}

# For each kind of coordinate: CF keys and usual names. A rotated pole keeps distances, so its angles serve as well.
_LON = ("longitude", {"lon", "long", "lons", "longitude", "nav_lon", "tlon", "tlong", "ulong", "xlong", "lon_rho"})
_LAT = ("latitude", {"lat", "lats", "latitude", "nav_lat", "tlat", "ulat", "xlat", "lat_rho"})
_ROTATED_LON = ("grid_longitude", {"rlon", "grid_longitude"})
_ROTATED_LAT = ("grid_latitude", {"rlat", "grid_latitude"})
_X = ("projection_x_coordinate", {"x", "xc", "easting", "projection_x_coordinate"})
_Y = ("projection_y_coordinate", {"y", "yc", "northing", "projection_y_coordinate"})
_HORIZONTAL = (_LON, _LAT, _ROTATED_LON, _ROTATED_LAT, _X, _Y)


@dataclass(frozen=True)
class Axes:
    """The role of each dimension. Any dimension not named here has length 1."""

    replicate: str | None
    time: str | None
    space_dims: tuple[str, ...]
    space: tuple[str, ...]  # coordinates: (longitude, latitude) on a sphere, otherwise Cartesian
    spherical: bool


def find_axes(
    data: xr.DataArray,
    *,
    replicate: str | None = None,
    time: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    space: Sequence[str] | None = None,
) -> Axes:
    """Return the roles of the dimensions of `data`; the options name what should not be guessed."""
    replicate, time = find_replicate_and_time(data, replicate=replicate, time=time)
    names, spherical = _find_space(data, lon, lat, [space] if isinstance(space, str) else space, {replicate, time})
    spanned = {dim for name in names for dim in data[name].dims} - {replicate, time}
    axes = Axes(replicate, time, tuple(str(dim) for dim in data.dims if dim in spanned), names, spherical)
    for dim, size in data.sizes.items():
        if size == 0:
            raise ValueError(f"dimension {dim!r} is empty; check the selection that made these data")
        if size > 1 and dim not in (replicate, time, *axes.space_dims):
            raise ValueError(_explain_extra_dimension(data, str(dim), axes))
    return axes


def find_places(data: xr.DataArray, taken: set[str | None]) -> Axes:
    """Return the spatial part of the axes, given the dimensions that are members and time."""
    names, spherical = _find_space(data, None, None, None, taken)
    spanned = {dim for name in names for dim in data[name].dims} - taken
    return Axes(None, None, tuple(str(dim) for dim in data.dims if dim in spanned), names, spherical)


def find_replicate_and_time(
    data: xr.DataArray, *, replicate: str | None = None, time: str | None = None
) -> tuple[str | None, str | None]:
    """Return the dimension that counts members and the one that counts time; None for one that is absent."""
    replicate, time = _named_dimension(data, replicate, "replicate"), _named_dimension(data, time, "time")
    if replicate is not None and replicate == time:
        raise ValueError(f"{time!r} cannot be both the members and time; to cut a record use {option('block')}")
    free = [str(dim) for dim in data.dims if dim not in (replicate, time)]
    members = [dim for dim in free if is_member_label(data, dim)]
    starts = [dim for dim in start_dimensions(data) if dim in free]
    if time is None:
        times = [dim for dim in free if dim not in members + starts and _is_time(data, dim)]
        time = _only(data, times or starts, "time", "time")
    if replicate is None:
        replicate = _only(data, [dim for dim in members + starts if dim != time], "the members", "replicate")
    return replicate, time


def start_dimensions(data: xr.DataArray) -> list[str]:
    """Return the dimensions that count years or start dates. Any dates beside leads are starts."""
    dims = list(map(str, data.dims))
    has_leads = any(is_lead(data, dim) and data.sizes[dim] > 1 for dim in dims)
    return [
        dim
        for dim in dims
        if dim.lower() in _START_NAMES
        or is_reference_time(data, dim)
        or (has_leads and not is_lead(data, dim) and holds_dates(data[dim].values))
    ]


def is_reference_time(data: xr.DataArray | xr.Dataset, name: Hashable) -> bool:
    """Return whether a coordinate says when a forecast was started."""
    return str(name).lower() in _REFERENCE_NAMES or _describes(data, str(name), "forecast_reference_time")


def is_lead(data: xr.DataArray, name: str, *, or_time: bool = False) -> bool:
    """Return whether a coordinate counts the time since a forecast's start, or any time at all."""
    lead = name.lower() in _LEAD_NAMES or _describes(data, name, "forecast_period") or data[name].dtype.kind == "m"
    return lead or (or_time and _is_time(data, name))


def is_time_name(name: Hashable) -> bool:
    """Return whether a name is usual for dates."""
    return str(name).lower() in _TIME_NAMES | _REFERENCE_NAMES


def is_vertical(axis: xr.DataArray) -> bool:
    """Return whether a coordinate is a height, a depth or a pressure level."""
    words = ("lev", "depth", "height", "pressure", "isobaric", "altitude")
    named = any(word in str(axis.name).lower() for word in words)
    return named or "positive" in axis.attrs or axis.attrs.get("axis") == "Z"


def is_member_label(data: xr.DataArray | xr.Dataset, name: Hashable) -> bool:
    """Return whether a dimension or a coordinate counts members."""
    return str(name).lower() in _REPLICATE_NAMES or _describes(data, str(name), "realization")


def is_horizontal_coordinate(dataset: xr.Dataset, name: str) -> bool:
    """Return whether a variable holds positions, though its file may not list it as a coordinate."""
    attrs = dataset[name].attrs
    return str(attrs.get("units")) in ("degrees_east", "degrees_north") or any(
        str(attrs.get("standard_name")) == key or name.lower() in names for key, names in _HORIZONTAL
    )


def _named_dimension(data: xr.DataArray, name: str | None, flag: str) -> str | None:
    if name is None or name in data.dims:
        return name
    if name in data.coords and data[name].ndim == 1:
        return str(data[name].dims[0])
    raise ValueError(f"there is no dimension {name!r}; set {option(flag)} to one of {listing(data.dims)}")


def _describes(data: xr.DataArray | xr.Dataset, dim: str, standard_name: str) -> bool:
    return dim in data.coords and str(data[dim].attrs.get("standard_name")) == standard_name


def _is_time(data: xr.DataArray, dim: str) -> bool:
    if dim.lower() in _TIME_NAMES | _LEAD_NAMES or _describes(data, dim, "forecast_period"):
        return True
    if dim in data.coords:
        axis = data[dim]
        marked = str(axis.attrs.get("axis")) == "T" or " since " in str(axis.attrs.get("units"))
        if marked or holds_dates(axis.values) or axis.dtype.kind == "m" or _describes(data, dim, "time"):
            return True
    return any(other.dims == (dim,) and _describes(data, str(name), "time") for name, other in data.coords.items())


def _only(data: xr.DataArray, dims: list[str], role: str, flag: str) -> str | None:
    long = [dim for dim in dims if data.sizes[dim] > 1]
    if len(long) > 1:
        raise ValueError(
            f"any of {listing(long)} could be {role}; name one with {option(flag)}, and give the others "
            "another role, pick one label with --select (.sel in Python), or merge them with xarray's stack"
        )
    return next(iter(long or dims), None)


def _find_space(
    data: xr.DataArray, lon: str | None, lat: str | None, space: Sequence[str] | None, taken: set[str | None]
) -> tuple[tuple[str, ...], bool]:
    if space is not None and (lon or lat):
        raise ValueError(f"give either {option('space')} for Cartesian coordinates or --lon and --lat, not both")
    for name in (lon, lat, *(space or ())):
        if name is not None and (name in taken or (name not in data.coords and name not in data.dims)):
            choices = listing(name for name in dict.fromkeys([*data.coords, *data.dims]) if name not in taken)
            raise ValueError(f"there is no spatial coordinate {name!r}; the choices are {choices}")
    if space is not None:
        return tuple(space), False
    if angles := _find_angles(data, lon, lat):
        return angles, True
    if lon or lat:
        raise ValueError(f"found no partner for {lon or lat!r}; name it with {option('lat' if lon else 'lon')}")
    plane = [_coordinate(data, *_X, "space", "X"), _coordinate(data, *_Y, "space", "Y")]
    names = [name for name in plane if name is not None and name not in taken]
    if len(names) == 2 and "z" in data.coords and data["z"].dims == data[names[0]].dims == data[names[1]].dims:
        names.append("z")
    return tuple(names), False


def _find_angles(data: xr.DataArray, lon: str | None, lat: str | None) -> tuple[str, str] | None:
    """Return the true longitudes and latitudes, or the rotated ones where the true ones are absent or have holes."""
    pairs = []
    for east, north in ((_LON, _LAT), (_ROTATED_LON, _ROTATED_LAT)):
        longitudes, latitudes = lon or _coordinate(data, *east, "lon"), lat or _coordinate(data, *north, "lat")
        if longitudes and latitudes:
            pairs.append((longitudes, latitudes))
    whole = [pair for pair in pairs if all(_has_no_holes(data[name]) for name in pair)]
    return next(iter(whole or pairs), None)


def _has_no_holes(angles: xr.DataArray) -> bool:
    return angles.dtype.kind in "iuf" and bool((abs(angles.values) <= 720).all())


def _coordinate(data: xr.DataArray, key: str, usual: set[str], flag: str, axis: str | None = None) -> str | None:
    def tiers() -> Iterable[Iterable[object]]:
        # One at a time, as each of cf-xarray's searches takes milliseconds.
        standard_names = data.cf.standard_names
        yield standard_names.get(key, [])
        rotated = {name for standard, _ in (_ROTATED_LON, _ROTATED_LAT) for name in standard_names.get(standard, [])}
        yield set(data.cf.coordinates.get(key, [])) - rotated
        yield [name for name in data.coords if str(name).lower() in usual]
        yield data.cf.axes.get(axis, []) if axis else []

    for tier in tiers():
        names = sorted(str(name) for name in tier if name in data.coords)
        # A staggered grid brings several sets of positions; the variable says which are its own.
        own = [name for name in names if name in str(data.encoding.get("coordinates", "")).split()]
        names = [name for name in names if name in data.dims] or own or names
        if len(names) > 1:
            raise ValueError(f"any of {listing(names)} could be the {key}; name one with {option(flag)}")
        if names:
            return names[0]
    return None


def _explain_extra_dimension(data: xr.DataArray, dim: str, axes: Axes) -> str:
    labels = data[dim].values
    first = str(labels[0])
    remedies = [f"pick one with --select {dim}={first} (.sel in Python)"]
    if not axes.space:
        remedies.insert(0, f"name the positions with --lon and --lat, or with {option('space')} if Cartesian")
    if axes.replicate is None:
        remedies.append(f"take it as the members with {option('replicate')}")
    if axes.time is None:
        remedies.append(f"take it as time with {option('time')}")
    return (
        f"dimension {dim!r} ({listing(labels, 6)}) was not recognised as members, time or space; "
        f"{', or '.join(remedies)}"
    )
