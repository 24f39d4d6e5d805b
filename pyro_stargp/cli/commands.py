"""What each command does. It takes the parsed arguments, and returns the text to print."""

import argparse
import json
from collections.abc import Sequence
from typing import Any

from .saving import save_or_rescue

_TABLE_OPTIONS = ("stations", "date_order", "decimal", "encoding")
_FIT_OPTIONS = (
    *("var", "replicate", "time", "lon", "lat", "space", "block", "members", "missing"),
    *("ordering", "method", "marginal", "bounds", "share", "shrink", "pool", "neighbors", "device", "client"),
    *_TABLE_OPTIONS,
)


def demo(arguments: argparse.Namespace) -> str:
    from ..diagnostics.demo import run_demo

    return run_demo(arguments.output)


def fit(arguments: argparse.Namespace) -> str:
    from ..fields import Emulator
    from ..fields.model_file import check_model_name
    from ..geometry import Scales
    from ..io.reading import read
    from ..io.tables import is_table

    check_model_name(arguments.output)
    _check_output(arguments.output, _inputs(arguments))
    data = arguments.data
    if arguments.select and is_table(data):
        raise ValueError("--select is for NetCDF and Zarr; remove the other rows from the table")
    if arguments.select:
        named = [name for name in (arguments.lon, arguments.lat, *(arguments.space or ())) if name]
        data = read(
            data, var=arguments.var, select=dict(arguments.select), coordinates=named, lazy=bool(arguments.scheduler)
        )
    if arguments.scales and len(arguments.scales) > 2:
        raise ValueError("--scales takes the scale of space and, if there is time, that of time")
    scales = Scales(*arguments.scales) if arguments.scales else None
    emulator = Emulator.fit(data, scales=scales, **{name: getattr(arguments, name) for name in _FIT_OPTIONS})
    save_or_rescue(emulator, arguments.output)
    return f"{emulator.summary}\nwrote {arguments.output}"


def score(arguments: argparse.Namespace) -> str:
    emulator = _load(arguments)
    scores = emulator.score(_held_out(arguments, emulator))
    totals = {key: scores.attrs[key] for key in ("log_score", "log_score_per_value", "outside_90")}
    exact, members, values = bool(scores.attrs["exact"]), scores["log_prob"].size, int(scores["num_values"].sum())
    if arguments.json:
        return json.dumps(totals | {"exact": exact, "members": members, "values": values})
    remark = "" if exact else " (an estimate: the data have gaps or values at a bound)"
    return (
        f"members:     {members:,}, with {values:,} values\n"
        f"log score:   {totals['log_score']:.2f} per member, lower is better{remark}\n"
        f"per value:   {totals['log_score_per_value']:.4f} nats\n"
        f"outside 90%: {totals['outside_90']:.1%} of values; 10% if calibrated"
    )


def sample(arguments: argparse.Namespace) -> str:
    _check_output(arguments.output, [arguments.model])
    draws = _load(arguments).sample(arguments.n, seed=arguments.seed, steps=arguments.steps, output=arguments.output)
    return _describe_output(draws, arguments.output)


def forecast(arguments: argparse.Namespace) -> str:
    _check_output(arguments.output, [arguments.model, *_inputs(arguments)])
    options = {"seed": arguments.seed, "steps": arguments.steps, "output": arguments.output}
    emulator = _load(arguments)
    return _describe_output(emulator.forecast(_held_out(arguments, emulator), arguments.n, **options), arguments.output)


def report(arguments: argparse.Namespace) -> str:
    from ..diagnostics import write_report

    _check_output(arguments.output, [arguments.model, *_inputs(arguments)])
    emulator = _load(arguments)
    write_report(emulator, _held_out(arguments, emulator) if arguments.data else None, arguments.output)
    return f"wrote {arguments.output}"


def _load(arguments: argparse.Namespace) -> Any:
    from ..fields import Emulator

    return Emulator.load(arguments.model, device=arguments.device, client=arguments.client)


def _inputs(arguments: argparse.Namespace) -> list[str]:
    return [*arguments.data, *filter(None, [arguments.stations])]


def _held_out(arguments: argparse.Namespace, emulator: Any) -> Any:
    from ..fields import split_record
    from ..io.reading import read, variable_of

    table = {name: getattr(arguments, name) for name in _TABLE_OPTIONS}
    source = emulator._source(arguments.data, arguments.var, **table)
    if arguments.var is None and arguments.block is None:
        return source
    var = arguments.var if source is arguments.data else None  # of a table, no other was read
    data = variable_of(read(source, var=var, lazy=bool(arguments.scheduler)))
    return data if arguments.block is None else split_record(data, arguments.block)


def _check_output(output: str, inputs: Sequence[str]) -> None:
    from ..io.reading import expand_paths
    from ..io.writing import check_destination

    target = check_destination(output)
    if any(target == path.resolve() for path in expand_paths(inputs)):
        raise ValueError(f"{output} is also an input, and would be overwritten; choose another name for -o")


def _describe_output(draws: Any, output: str) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in draws.sizes.items())
    return f"wrote {output}: {draws.name} ({sizes}), seed {draws.attrs['stargp_seed']}"
