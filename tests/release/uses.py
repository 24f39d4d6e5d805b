"""What a user of the release did with its models. The same code runs under the release and under today's package."""

import argparse
import contextlib
import importlib
import inspect
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import pyro_stargp as sg
from pyro_stargp import cli

PINNED = Path(__file__).parent / "pinned"
MODEL_FILES = sorted([*(PINNED.parents[1] / "fields" / "models" / "version-1").glob("*.nc"), *PINNED.glob("*.nc")])
PICKLES = sorted(PINNED.glob("*.pickle"))
PACKAGES = ("", ".diagnostics", ".distributions", ".fields", ".fitting", ".geometry", ".regression")


def results_of(path):
    """Open a model file or a pickle, and return what it gives, as named arrays."""
    model = sg.Emulator.load(path) if path.suffix == ".nc" else pickle.loads(path.read_bytes())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        if isinstance(model, sg.Emulator):
            results = use_emulator(model)
        else:
            results = use_likelihood(model) if isinstance(model, sg.IntegratedTransportMap) else use_map(model)
    return {name: np.asarray(value) for name, value in results.items()}


def use_emulator(emulator):
    data = emulator.training_data
    held_out = data[:2].roll(time=1)
    scores = emulator.score(held_out, seed=3)
    results = {name: scores[name] for name in ("log_prob", "num_values", "normal_scores")}
    results |= {"training_data": data[:2], "draws": emulator.sample(2, seed=1)}
    field = emulator.distribution
    if field.structure.ordering == "time":
        past = held_out[0, :3].copy()
        results["forecast"] = emulator.forecast(past, 2, seed=2, steps=2)
        past[-1, -1, -1] = np.nan
        results["forecast_after_a_gap"] = emulator.forecast(past, 2, seed=2, steps=2)
    if field.can_extend:
        series = emulator.sample(1, seed=4, steps=3 * data.sizes["time"] + 1)
        results |= {"series": series, "series_times": series["time"].astype(str).values.astype("U")}
    return results


def use_map(field):
    draws = field.sample((2,))
    gappy = draws.clone()
    gappy[:, 1, 2] = torch.nan
    noise = torch.randn(2, len(draws[0]) - 2, draws.shape[-1], dtype=draws.dtype)
    results = {
        "draws": draws,
        "y": field.y[:2],
        "score": sg.score(field, draws, seed=1).log_prob,
        "score_with_a_gap": sg.score(field, gappy, seed=1).log_prob,
        "forecast": next(sg.forecast(field, draws[0, :2], [noise], seed=2)),
    }
    if isinstance(field, sg.TransportMap):
        results |= {"log_prob": field.log_prob(draws), "normal_scores": field.transform.inv(draws)}
        results["continued"] = field.prefix_condition(draws[0, :2]).sample((2,))
    if field.can_extend:
        results["series"] = field.extend(15).sample()
    return results


def use_likelihood(joint):
    draws = joint.sample().requires_grad_()
    log_prob = joint.log_prob(draws)
    return {
        "draws": draws.detach(),
        "log_prob": log_prob.detach(),
        "gradient": torch.autograd.grad(log_prob, draws)[0],
        "leave_one_out": joint.leave_one_out_log_prob(draws.detach()),
    }


def parameters_of(function):
    """Each parameter as (name, kind, the default's repr or None)."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def public_names():
    """Each exported name, and each public member that we define on an exported class, with its parameters if any."""
    names = {}
    for package in (importlib.import_module(f"pyro_stargp{suffix}") for suffix in PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}:{name}"
            names[path] = parameters_of(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                for member in (key for key in vars(value) if key == "__init__" or not key.startswith("_")):
                    found = getattr(value, member)
                    is_function = inspect.isfunction(found) or inspect.ismethod(found)
                    names[f"{path}.{member}"] = parameters_of(found) if is_function else None
    return names


def command_arguments():
    """Each flag and positional argument of each command, with what it takes."""
    # The parser is caught as `main` uses it, since where it is built is no part of the interface.
    parse = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with parse as called, contextlib.suppress(SystemExit):
        cli.main([])
    commands = next(a for a in called.call_args.args[0]._actions if isinstance(a, argparse._SubParsersAction)).choices
    arguments = {}
    for command, parser in commands.items():
        positions = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [positions.index(action)]:
                takes = {"nargs": action.nargs, "required": action.required, "default": str(action.default)}
                arguments[f"{command} {flag}"] = takes | {"choices": action.choices and list(action.choices)}
    return arguments
