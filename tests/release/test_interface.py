"""Every name, argument and flag of the release is still there. More may be added."""

import json
import pkgutil

import pytest

from tests.release.uses import PINNED, command_arguments, parameters_of

NAMES = json.loads((PINNED / "names.json").read_text())
ARGUMENTS = json.loads((PINNED / "arguments.json").read_text())
# The engines are not in the manual's API, and nothing in the release passed them this argument.
WITHDRAWN = ["pyro_stargp.regression:Regressions.__init__: rows is gone"]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(old, new):
    """Yield each way in which a call that suited the `old` parameters fails or changes under the `new`."""
    today = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if name not in today:
            yield f"{name} is gone"
        elif kind in POSITIONAL and today[name][:2] != (position, kind):
            yield f"{name} has moved"
        elif default is not None and today[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def test_every_public_name_takes_the_calls_that_it_took():
    broken = []
    for path, old in NAMES.items():
        try:
            value = pkgutil.resolve_name(path)
        except (AttributeError, ImportError):
            broken.append(f"{path} is gone")
            continue
        if old is not None:
            broken += [f"{path}: {fault}" for fault in broken_calls(old, parameters_of(value))]
    assert broken == WITHDRAWN


def test_every_flag_takes_what_it_took():
    today = command_arguments()
    assert not ARGUMENTS.keys() - today.keys()
    assert not [key for key in today.keys() - ARGUMENTS.keys() if today[key]["required"] and is_old_command(key)]
    for key, old in ARGUMENTS.items():
        new = today[key]
        assert new["nargs"] in {None: (None, "?", "+", "*"), "+": ("+", "*")}.get(old["nargs"], (old["nargs"],)), key
        assert new["required"] <= old["required"], key
        assert new["choices"] is None or set(old["choices"] or [None]) <= set(new["choices"]), key
        assert old["required"] or new["default"] == old["default"], key


def is_old_command(key):
    return f"{key.split()[0]} --help" in ARGUMENTS


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, []),
        (lambda a, *, c=2: None, ["b is gone"]),
        (lambda a, d=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, b=1, *, c=3, d: None, ["c has another default", "d is new and required"]),
    ],
)
def test_a_broken_signature_is_noticed(function, faults):
    assert list(broken_calls(parameters_of(lambda a, b=1, *, c=2: None), parameters_of(function))) == faults
