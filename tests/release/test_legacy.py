from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pyro_stargp
from pyro_stargp._legacy.modules import _MOVED


def test_old_paths_lead_to_modules_and_hide_none():
    root = Path(pyro_stargp.__file__).parent
    assert [new for new in _MOVED.values() if find_spec(f"pyro_stargp.{new}") is None] == []
    files = [root / f"{old.replace('.', '/')}{end}" for old in _MOVED for end in (".py", "/__init__.py")]
    assert [file for file in files if file.exists()] == []


def test_an_old_path_gives_todays_objects():
    assert import_module("pyro_stargp.fields.records").split_record is pyro_stargp.split_record
    assert import_module("pyro_stargp.distributions.scoring").score is pyro_stargp.score
