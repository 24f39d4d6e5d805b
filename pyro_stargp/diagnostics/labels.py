"""Units, as the checks and the plots show them."""

import xarray as xr


def units_of(data: xr.DataArray) -> str:
    """Return the variable's units, or nothing if it has none."""
    units = str(data.attrs.get("units", ""))
    return "" if units == "1" else units


def with_units(text: object, units: str) -> str:
    """Return an axis label."""
    return f"{text} ({units})" if units else str(text)
