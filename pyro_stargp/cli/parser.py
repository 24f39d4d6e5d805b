"""The arguments of each command."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .._version import __version__
from . import commands

BAD_INPUT = 2

_DATA_HELP = "NetCDF file, Zarr store, station table (CSV), or several files"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"stargp: error: {message}; see {self.prog} --help\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="stargp", description="Learn a generative model of a space-time field, and use it.")
    parser.add_argument("--version", action="version", version=f"pyro-stargp {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], str], summary: str) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(run.__name__, help=summary, description=summary)
        subparser.set_defaults(run=run, block=None, scheduler=None)
        return subparser

    demo = command(commands.demo, "fit simulated weather, draw and downscale it, and leave a picture and a report")
    demo.add_argument("-o", "--output", type=Path, default=Path("stargp-demo"), metavar="DIR", help="where to write")
    fit = command(commands.fit, "fit a model to an ensemble or to a long record")
    _add_fit_arguments(fit)
    score = command(commands.score, "score held-out members")
    sample = command(commands.sample, "draw new members")
    forecast = command(commands.forecast, "draw the times that follow a given past")
    condition = command(commands.condition, "draw fields that agree with observations")
    report = command(commands.report, "write a report on how well a model describes held-out members")

    for subparser in (score, sample, forecast, condition, report):
        subparser.add_argument("model", metavar="MODEL", help="a file from stargp fit")
    for subparser, name in ((score, "DATA"), (forecast, "PAST"), (report, "HELD_OUT")):
        subparser.add_argument("data", nargs="*" if subparser is report else "+", metavar=name, help=_DATA_HELP)
        subparser.add_argument("--var", help="the variable, if its name is not the model's")
    _add_observation_arguments(condition)
    for subparser in (score, report):
        subparser.add_argument("--block", type=int, metavar="LENGTH", help="cut a record, if training did not")
    score.add_argument("--json", action="store_true", help="print one JSON object")
    for subparser, steps in ((sample, "the training window"), (forecast, "the rest of the window")):
        subparser.add_argument("--steps", type=int, metavar="T", help=f"how many times to draw (default: {steps})")
    for subparser in (sample, forecast, condition):
        subparser.add_argument("-n", type=int, required=True, metavar="K", help="how many members to draw")
        subparser.add_argument("--seed", type=int, help="default: a fresh one, recorded in the output")
        subparser.add_argument(
            "-o", "--output", required=True, metavar="OUT", help="NetCDF file, NAME.zarr or NAME.csv"
        )
    for subparser in (sample, condition):
        subparser.add_argument("--at", metavar="FILE", help="other places to draw at: a grid, or a table of stations")
    for subparser in (score, sample, forecast, condition, report):
        subparser.add_argument(
            "--reference", action="append", metavar="FILE[:VAR]", help="a past period of --given, to remove its bias by"
        )
    report.add_argument("-o", "--output", required=True, metavar="REPORT.html", help="one self-contained page")
    for subparser in (fit, score, sample, forecast, condition, report):
        subparser.add_argument(
            "--given", action="append", metavar="FILE[:VAR]", help="a series or a coarse field to depend on; repeatable"
        )
        subparser.add_argument(
            "--device", default="cpu", help="a torch device with float64, such as cuda but not mps (default: cpu)"
        )
    for subparser in (fit, score, sample, forecast):
        subparser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers share the work")
    for subparser in (fit, score, forecast, condition, report):
        _add_table_arguments(subparser)
    return parser


def _add_observation_arguments(condition: argparse.ArgumentParser) -> None:
    add = condition.add_argument
    add("data", nargs="+", metavar="OBSERVATIONS", help=_DATA_HELP)
    add("--var", help="the variable, if its name is not the model's")
    add("--noise", type=_noise, default=0.0, metavar="SD", help="of their errors, or tas=0.3,pr=1 (default: 0, exact)")
    add("--totals", action=argparse.BooleanOptionalAction, help="values for longer periods are sums, and not means")
    add("--refine", type=int, metavar="N", help="transitions on the exact density for each draw")


def _add_table_arguments(subparser: argparse.ArgumentParser) -> None:
    add = subparser.add_argument_group("station tables").add_argument
    add("--stations", metavar="FILE", help="a table of station, lon, lat and perhaps alt")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="where the dates do not tell, as 01/02/2001 does not")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', where the numbers do not tell")
    add("--encoding", metavar="NAME", help="if neither Unicode nor cp1252")


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    fit.add_argument("-o", "--output", required=True, metavar="MODEL", help="the model file to write")
    fit.add_argument("--conserve", action="store_true", help="make draws average, or add up, to what is given")
    fit.add_argument("--no-data", action="store_true", help="leave the training data out of it")
    fit.add_argument(
        "--global-mean", action="store_true", help="depend on the smoothed global mean of the data, or of a given field"
    )

    add = fit.add_argument_group("reading (by default, found from CF attributes and usual names)").add_argument
    add("--var", metavar="NAME[,NAME]", help="the variable, or several to model together")
    add("--replicate", metavar="DIM", help="the dimension of the members")
    add("--block", type=int, metavar="LENGTH", help="cut a long record into members of this many times")
    add("--members", type=int, metavar="K", help="train on the first K")
    add("--time", metavar="DIM", help="the dimension of time")
    add("--lon", metavar="NAME", help="the longitudes")
    add("--lat", metavar="NAME", help="the latitudes")
    add("--space", nargs="+", metavar="NAME", help="Cartesian coordinates, in place of --lon and --lat")
    add("--select", action="append", type=_selection, metavar="DIM=LABEL", help="keep one level of a dimension")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="VALUE",
        help="an undeclared fill value, or a table's word for a gap",
    )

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


def _noise(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        return {name.strip(): float(value) for name, _, value in (item.partition("=") for item in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor of the form tas=0.3,pr=1") from None


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'") from None
