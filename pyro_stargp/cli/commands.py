"""What each command does. It takes the parsed arguments, and returns the text to print."""

import argparse
import json
from collections.abc import Sequence
from typing import Any

from .saving import save_or_rescue

_TABLE_OPTIONS = ("stations", "date_order", "decimal", "encoding")
_FIT_OPTIONS = (
    *("given", "conserve", "global_mean"),
    *("replicate", "time", "lon", "lat", "space", "block", "members", "missing"),
    *("ordering", "method", "marginal", "bounds", "share", "shrink", "pool", "neighbors", "device", "client"),
    *_TABLE_OPTIONS,
)


def demo(arguments: argparse.Namespace) -> str:
    from ..diagnostics.demo import run_demo

    return run_demo(arguments.output)


def fit(arguments: argparse.Namespace) -> str:
    from ..fields import Emulator
    from ..fields.model_file import check_can_omit_data, check_model_name
    from ..geometry import Scales
    from ..io.tables import is_table

    check_model_name(arguments.output)
    _check_output(arguments.output, _inputs(arguments))
    if arguments.no_data:  # known before the fit, where the user has chosen such a model
        is_shared = arguments.ordering == "time" and arguments.share is not False and arguments.neighbors != "nearest"
        check_can_omit_data(arguments.method == "gaussian" or (arguments.method == "auto" and is_shared))
    data, var = arguments.data, _variables(arguments.var)
    if arguments.select and is_table(data):
        raise ValueError("--select is for NetCDF and Zarr; remove the other rows from the table")
    if arguments.select:
        data = _selected(arguments, var)
    if arguments.scales and len(arguments.scales) > 2:
        raise ValueError("--scales takes the scale of space and, if there is time, that of time")
    scales = Scales(*arguments.scales) if arguments.scales else None
    emulator = Emulator.fit(data, var=var, scales=scales, **{name: getattr(arguments, name) for name in _FIT_OPTIONS})
    save_or_rescue(emulator, arguments.output, data=not arguments.no_data)
    return f"{emulator.summary}\nwrote {arguments.output}"


def score(arguments: argparse.Namespace) -> str:
    emulator = _load(arguments)
    scores = emulator.score(_held_out(arguments, emulator), given=arguments.given)
    totals = {key: scores.attrs[key] for key in ("log_score", "log_score_per_value", "outside_90")}
    exact, members, values = bool(scores.attrs["exact"]), scores["log_prob"].size, int(scores["num_values"].sum())
    strays = {key: int(value) for key, value in scores.attrs.items() if key == "strays"}
    if arguments.json:
        return json.dumps(totals | {"exact": exact, "members": members, "values": values} | strays)
    remark = "" if exact else " (an estimate: the data have gaps or values at a bound)"
    return (
        f"members:     {members:,}, with {values:,} values\n"
        f"log score:   {totals['log_score']:.2f} per member, lower is better{remark}\n"
        f"per value:   {totals['log_score_per_value']:.4f} nats\n"
        f"outside 90%: {totals['outside_90']:.1%} of values; 10% if calibrated"
    )


def sample(arguments: argparse.Namespace) -> str:
    _check_output(arguments.output, _inputs(arguments))
    draws = _load(arguments).sample(arguments.n, **_options(arguments, "steps", "at"))
    return _describe_output(draws, arguments.output)


def forecast(arguments: argparse.Namespace) -> str:
    _check_output(arguments.output, _inputs(arguments))
    emulator = _load(arguments)
    draws = emulator.forecast(_held_out(arguments, emulator), arguments.n, **_options(arguments, "steps"))
    return _describe_output(draws, arguments.output)


def condition(arguments: argparse.Namespace) -> str:
    from ..io.reading import read, variable_of
    from ..io.tables import is_table, read_table

    _check_output(arguments.output, _inputs(arguments))
    emulator, data = _load(arguments), arguments.data
    table = {name: getattr(arguments, name) for name in _TABLE_OPTIONS}
    if arguments.var is not None and is_table(data):
        data, table = read_table(data, var=arguments.var, **table), {}
    elif arguments.var is not None:
        data = variable_of(read(data, var=arguments.var))
    draws = emulator.condition(data, arguments.n, **_options(arguments, "noise", "totals", "refine", "at"), **table)
    return _describe_output(draws, arguments.output)


def report(arguments: argparse.Namespace) -> str:
    from ..diagnostics import write_report

    _check_output(arguments.output, _inputs(arguments))
    emulator = _load(arguments, data=True)
    held_out = _held_out(arguments, emulator) if arguments.data else None
    write_report(emulator, held_out, arguments.output, given=arguments.given)
    return f"wrote {arguments.output}"


def _load(arguments: argparse.Namespace, *, data: bool = False) -> Any:
    """Open the model. Without `data`, its training data are read only if its regressions need them."""
    from ..fields import Emulator
    from ..fields.devices import check_device
    from ..fields.model_file import load_model

    if data or arguments.client is not None or getattr(arguments, "at", None):
        emulator = Emulator.load(arguments.model, device=arguments.device, client=arguments.client)
    else:
        emulator = Emulator(load_model(arguments.model, check_device(arguments.device), data=False))
    if arguments.reference:
        if not arguments.given:
            raise ValueError("--reference removes the bias of --given; pass that too")
        arguments.given = emulator.adjust(arguments.given, arguments.reference)
    return emulator


def _options(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("given", "seed", "output", *names)}


def _variables(text: str | None) -> str | list[str] | None:
    return text if text is None or "," not in text else [name.strip() for name in text.split(",") if name.strip()]


def _inputs(arguments: argparse.Namespace) -> list[str]:
    from ..fields.given.reading import split_name

    named = [getattr(arguments, name, None) for name in ("model", "stations", "at")]
    given = [split_name(item)[0] for name in ("given", "reference") for item in getattr(arguments, name, None) or ()]
    return [*filter(None, named), *getattr(arguments, "data", ()), *given]


def _selected(arguments: argparse.Namespace, var: str | list[str] | None) -> Any:
    import xarray as xr

    from ..io.reading import read
    from ..io.variables import sources_by_variable

    named = [name for name in (arguments.lon, arguments.lat, *(arguments.space or ())) if name]
    sources: dict[Any, Any] = (
        sources_by_variable(arguments.data, var) if isinstance(var, list) else {var: arguments.data}
    )
    select, lazy = dict(arguments.select), bool(arguments.scheduler)
    parts = [read(source, var=name, select=select, coordinates=named, lazy=lazy) for name, source in sources.items()]
    return parts[0] if len(parts) == 1 else xr.merge(parts, compat="minimal", join="exact")


def _held_out(arguments: argparse.Namespace, emulator: Any) -> Any:
    import xarray as xr

    from ..fields import split_record
    from ..io.reading import read, variable_of
    from ..io.variables import sources_by_variable

    table = {name: getattr(arguments, name) for name in _TABLE_OPTIONS}
    var, names = _variables(arguments.var), [part.name for part in emulator._model.layout.variables]
    if var is not None and (len(var) if isinstance(var, list) else 1) != max(len(names), 1):
        raise ValueError(f"--var must name one variable for each of the model's {max(len(names), 1)}, in their order")
    source = emulator._source(arguments.data, var, **table)
    if var is None and arguments.block is None:
        return source

    def one(source: Any, name: str | None) -> Any:
        data = variable_of(read(source, var=name, lazy=bool(arguments.scheduler)))
        return data if arguments.block is None else split_record(data, arguments.block)

    if not names:
        return one(source, arguments.var if source is arguments.data else None)  # of a table, no other was read
    sources = sources_by_variable(source, [var] if isinstance(var, str) else var or names)
    return xr.Dataset({name: one(own, key) for name, (key, own) in zip(names, sources.items(), strict=True)})


def _check_output(output: str, inputs: Sequence[str]) -> None:
    from ..io.reading import expand_paths
    from ..io.writing import check_destination

    target = check_destination(output)
    if any(target == path.resolve() for path in expand_paths(inputs)):
        raise ValueError(f"{output} is also an input, and would be overwritten; choose another name for -o")


def _describe_output(draws: Any, output: str) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in draws.sizes.items())
    names = ", ".join(map(str, draws.data_vars)) if hasattr(type(draws), "data_vars") else draws.name
    return f"wrote {output}: {names} ({sizes}), seed {draws.attrs['stargp_seed']}"
