"""Every code sample runs: those of the README, the manual, the tutorials and the docstrings.

The blocks of a page run in sequence, in one namespace and an empty folder, so a page must make the files that it reads.
"""

import doctest
import importlib
import os
import random
import re
import shlex
import textwrap
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import torch

from pyro_stargp import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tutorials/*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("pyro_stargp/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]

FENCE = re.compile(r"^ *```(\w*).*\n((?:.*\n)*?) *```$", re.MULTILINE)
SHELLS = ("sh", "bash", "console")
NOT_CODE = ("text", "json", "bibtex")
INSTALLS_OR_CHECKS = re.compile(
    r"(\w+=\S+ )*(python3? (-m )?)?"
    r"(pip install|git clone|cd|run\.py (demo|test)|bash \.ci/\S+|pytest|ruff|mypy|mkdocs|tests\.perf\.\w+)( |$)"
)


def blocks_of(text):
    """Yield each fenced block's language, the number of lines before its code, and its code."""
    for match in FENCE.finditer(text):
        yield match[1], text.count("\n", 0, match.start(2)), textwrap.dedent(match[2])


def commands_of(block):
    """Yield the words of each command. In a block with `$` prompts the other lines are output."""
    lines = block.replace("\\\n", " ").splitlines()
    for line in [line[2:] for line in lines if line.startswith("$ ")] or lines:
        for command in line.split(" && "):
            if words := shlex.split(os.path.expandvars(command), comments=True):
                yield words


def run_page(page):
    namespace = {"__name__": "__main__"}
    for language, offset, code in blocks_of(page.read_text(encoding="utf-8")):
        if language == "python":
            # The blank lines make a traceback point at the page's own line.
            exec(compile("\n" * offset + code, page, "exec"), namespace)
        elif language in SHELLS:
            for words in commands_of(code):
                run_command(words)
        else:
            assert language in NOT_CODE, f"{page.name}:{offset}: mark this block as python, sh or text"


def run_command(words):
    command = " ".join(words)
    if words[0] != "stargp":
        assert INSTALLS_OR_CHECKS.match(command), f"cannot be run: {command}"
        return
    try:
        status = cli.main(words[1:])
    except SystemExit as stop:  # argparse ends --help and usage errors so
        status = stop.code
    assert status == 0, f"failed: {command}"


@pytest.fixture(autouse=True)
def fresh_session(tmp_path, monkeypatch):
    """Give a sample an empty folder and seeded generators, and undo whatever it sets."""
    monkeypatch.chdir(tmp_path)
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    generators = random.getstate(), np.random.get_state(), torch.get_rng_state()
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope(), plt.rc_context(), np.printoptions(), mock.patch.dict(os.environ):
        yield
    plt.close("all")
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads)
    random.setstate(generators[0])
    np.random.set_state(generators[1])
    torch.set_rng_state(generators[2])


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page_runs(page, tmp_path):
    run_page(page)
    if page.parent.name == "tutorials":
        shown = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text(encoding="utf-8"))
        assert sorted(shown) == sorted(picture.name for picture in tmp_path.glob(f"{page.name[0]}-*.png"))


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_docstring_examples_run(name):
    failed, attempted = doctest.testmod(module := importlib.import_module(name))
    assert failed == 0
    # Examples behind a decorator that hides the docstring would be passed over.
    assert attempted == Path(module.__file__).read_text(encoding="utf-8").count(">>> ")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("```python\nx = 0\n```\n\n- A list:\n\n    ```python\n    1 / x\n    ```\n", ZeroDivisionError),
        ("```console\n$ pip install pyro-stargp && stargp score absent.nc data.nc\noutput\n```\n", AssertionError),
        ("```sh\nncdump model.nc\n```\n", AssertionError),
        ("```py\nprint()\n```\n", AssertionError),
    ],
)
def test_a_bad_sample_is_not_passed_over(text, error, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(error):
        run_page(page)
