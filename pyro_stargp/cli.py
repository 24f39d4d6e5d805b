"""The `stargp` command: arguments in, one call, text out.

The layers beneath are imported inside the commands, so that `--help` does not wait for torch.
"""

import argparse
import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

from ._version import __version__

BAD_INPUT = 2
SYSTEM_FAILURE = 1
INTERRUPTED = 130

_DATA_HELP = "NetCDF file, Zarr store, or one file per member"
_FIT_OPTIONS = (
    *("var", "replicate", "time", "lon", "lat", "space", "block", "members", "missing"),
    *("ordering", "method", "marginal", "bounds", "share", "shrink", "pool", "neighbors", "device", "client"),
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = _build_parser().parse_args(argv)
    try:
        with _terminate_as_interrupt(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            with _connect(arguments.scheduler) as arguments.client:
                text = arguments.run(arguments)
    except ValueError as error:
        return _fail(error, BAD_INPUT)
    except OSError as error:
        return _fail(error, SYSTEM_FAILURE)
    except MemoryError:
        return _fail("out of memory; use fewer members or a smaller region", SYSTEM_FAILURE)
    except KeyboardInterrupt:
        _fail("interrupted", INTERRUPTED)
        if argv is None:  # all is cleaned up by now, and unloading torch would take another second
            os._exit(INTERRUPTED)
        return INTERRUPTED
    for message in dict.fromkeys(_one_line(warning.message) for warning in caught):
        print(f"stargp: warning: {message}", file=sys.stderr)
    # A terminal without Greek letters still gets the rest.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
    return 0


def _demo(arguments: argparse.Namespace) -> str:
    from .diagnostics.demo import run_demo

    return run_demo(arguments.output)


def _fit(arguments: argparse.Namespace) -> str:
    from .fields import Emulator
    from .fields.model_file import check_model_name
    from .geometry import Scales
    from .io.reading import read

    check_model_name(arguments.output)
    _check_output(arguments.output, arguments.data)
    data = arguments.data
    if arguments.select:
        named = [name for name in (arguments.lon, arguments.lat, *(arguments.space or ())) if name]
        data = read(
            data, var=arguments.var, select=dict(arguments.select), coordinates=named, lazy=bool(arguments.scheduler)
        )
    if arguments.scales and len(arguments.scales) > 2:
        raise ValueError("--scales takes the scale of space and, if there is time, that of time")
    scales = Scales(*arguments.scales) if arguments.scales else None
    emulator = Emulator.fit(data, scales=scales, **{name: getattr(arguments, name) for name in _FIT_OPTIONS})
    emulator.save(arguments.output)
    return f"{emulator.summary}\nwrote {arguments.output}"


def _score(arguments: argparse.Namespace) -> str:
    scores = _load(arguments).score(_held_out(arguments))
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


def _sample(arguments: argparse.Namespace) -> str:
    _check_output(arguments.output, [arguments.model])
    draws = _load(arguments).sample(arguments.n, seed=arguments.seed, steps=arguments.steps, output=arguments.output)
    return _describe_output(draws, arguments.output)


def _forecast(arguments: argparse.Namespace) -> str:
    _check_output(arguments.output, [arguments.model, *arguments.data])
    options = {"seed": arguments.seed, "steps": arguments.steps, "output": arguments.output}
    return _describe_output(_load(arguments).forecast(_held_out(arguments), arguments.n, **options), arguments.output)


def _report(arguments: argparse.Namespace) -> str:
    from .diagnostics import write_report

    _check_output(arguments.output, [arguments.model, *arguments.data])
    write_report(_load(arguments), _held_out(arguments), arguments.output)
    return f"wrote {arguments.output}"


def _load(arguments: argparse.Namespace) -> Any:
    from .fields import Emulator

    return Emulator.load(arguments.model, device=arguments.device, client=arguments.client)


def _connect(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from .cluster import connect

    return connect(scheduler)


def _held_out(arguments: argparse.Namespace) -> Any:
    from .fields import split_record
    from .io.reading import read, variable_of

    if arguments.var is None and arguments.block is None:
        return arguments.data
    data = variable_of(read(arguments.data, var=arguments.var, lazy=bool(arguments.scheduler)))
    return data if arguments.block is None else split_record(data, arguments.block)


def _check_output(output: str, inputs: Sequence[str]) -> None:
    from .io.reading import expand_paths
    from .io.writing import check_destination

    target = check_destination(output)
    if any(target == path.resolve() for path in expand_paths(inputs)):
        raise ValueError(f"{output} is also an input, and would be overwritten; choose another name for -o")


def _describe_output(draws: Any, output: str) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in draws.sizes.items())
    return f"wrote {output}: {draws.name} ({sizes}), seed {draws.attrs['stargp_seed']}"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"stargp: error: {message}; see {self.prog} --help\n")


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="stargp", description="Learn a generative model of a space-time field, and use it.")
    parser.add_argument("--version", action="version", version=f"pyro-stargp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], str], summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(run.__name__.lstrip("_"), help=summary, description=summary)
        subparser.set_defaults(run=run, block=None, scheduler=None)
        return subparser

    demo = command(_demo, "simulate a field, fit it, draw from it and leave a picture")
    demo.add_argument("-o", "--output", type=Path, default=Path("stargp-demo"), metavar="DIR", help="where to write")
    fit = command(_fit, "fit a model to an ensemble or to a long record")
    _add_fit_arguments(fit)
    score = command(_score, "score held-out members")
    sample = command(_sample, "draw new members")
    forecast = command(_forecast, "draw the times that follow a given past")
    report = command(_report, "write a report on how well a model describes held-out members")

    for subparser in (score, sample, forecast, report):
        subparser.add_argument("model", metavar="MODEL", help="a file from stargp fit")
    for subparser, name in ((score, "DATA"), (forecast, "PAST"), (report, "HELD_OUT")):
        subparser.add_argument("data", nargs="+", metavar=name, help=_DATA_HELP)
        subparser.add_argument("--var", help="the variable, if its name is not the model's")
    for subparser in (score, report):
        subparser.add_argument("--block", type=int, metavar="LENGTH", help="cut a record, if training did not")
    score.add_argument("--json", action="store_true", help="print one JSON object")
    for subparser, steps in ((sample, "the training window"), (forecast, "the rest of the window")):
        subparser.add_argument("-n", type=int, required=True, metavar="K", help="how many members to draw")
        subparser.add_argument("--seed", type=int, help="default: a fresh one, recorded in the output")
        subparser.add_argument("--steps", type=int, metavar="T", help=f"how many times to draw (default: {steps})")
        subparser.add_argument("-o", "--output", required=True, metavar="OUT", help="NetCDF file, or NAME.zarr")
    report.add_argument("-o", "--output", required=True, metavar="REPORT.html", help="one self-contained page")
    for subparser in (fit, score, sample, forecast, report):
        subparser.add_argument("--device", default="cpu", help="a torch device, such as cuda (default: cpu)")
    for subparser in (fit, score, sample, forecast):
        subparser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers share the work")
    return parser


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    fit.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model file to write")

    add = fit.add_argument_group("reading (by default, found from CF attributes and usual names)").add_argument
    add("--var", help="the variable")
    add("--replicate", metavar="DIM", help="the dimension of the members")
    add("--block", type=int, metavar="LENGTH", help="cut a long record into members of this many times")
    add("--members", type=int, metavar="K", help="train on the first K")
    add("--time", metavar="DIM", help="the dimension of time")
    add("--lon", metavar="NAME", help="the longitudes")
    add("--lat", metavar="NAME", help="the latitudes")
    add("--space", nargs="+", metavar="NAME", help="Cartesian coordinates, in place of --lon and --lat")
    add("--select", action="append", type=_selection, metavar="DIM=LABEL", help="keep one level of a dimension")
    add("--missing", action="append", type=float, default=[], metavar="VALUE", help="an undeclared fill value")

    add = fit.add_argument_group("the model (by default, chosen from the training data)").add_argument
    add("--method", choices=("auto", "paper", "gaussian"), default="auto", help="default: auto")
    add("--ordering", choices=("time", "maximin"), default="time", help="default: time, which forecasts need")
    add("--scales", nargs="+", type=float, metavar=("SPACE", "TIME"), help="known length scales")
    add("--marginal", choices=("auto", "identity", "log", "flexible"), help="the transform of each value")
    add("--bounds", nargs=2, type=_bound, metavar=("LOWER", "UPPER"), help="the range of values; 'none' for no bound")
    add("--share", action=argparse.BooleanOptionalAction, help="share each place's regression across time")
    add("--shrink", action=argparse.BooleanOptionalAction, help="shrink toward the Gaussian baseline")
    add("--pool", action=argparse.BooleanOptionalAction, help="pool means and scales over time")
    add(
        "--neighbors", choices=("nearest", "resolution", "upstream"), help="which earlier values each is conditioned on"
    )


def _selection(text: str) -> tuple[str, str]:
    dim, equals, label = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form level=500")
    return dim, label


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'") from None


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat a scheduler's SIGTERM like Ctrl-C, so that partial output is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _one_line(message: object) -> str:
    return " ".join(str(message).splitlines())


def _fail(message: object, status: int) -> int:
    print(f"stargp: error: {_one_line(message)}", file=sys.stderr, flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
