"""Every code sample runs: those of the README, the manual, the tutorials and the docstrings.

The blocks of a page run in sequence, in one namespace and an empty folder, so a page must make the files that it reads.
A `text` block right after a sample is what that sample prints: see `printed.py` for how the two are compared, and
`docs/contributing.md` for `...`, `tolerance=` and `--update-docs`.
"""

import contextlib
import doctest
import importlib
import io
import os
import random
import re
import shlex
import shutil
import textwrap
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import torch

from pyro_stargp import cli
from tests import printed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tutorials/*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("pyro_stargp/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]

FENCE = re.compile(
    r"^(?:<!-- tolerance=(?P<tolerance>[\d.]+) -->\n)?"
    r"(?P<indent> *)```(?P<language>\w*).*\n(?P<body>(?:.*\n)*?) *```$",
    re.MULTILINE,
)
PICTURE = re.compile(r"!\[.*?\]\((.*?)\)", re.DOTALL)
SHELLS = ("sh", "bash", "console")
NOT_CODE = ("text", "json", "bibtex")
INSTALLS_OR_CHECKS = re.compile(
    r"(\w+=\S+ )*(python3? (-m )?)?"
    r"(pip install|git clone|cd|run\.py (demo|test)|bash \.ci/\S+|pytest|ruff|mypy|mkdocs|tests\.perf\.\w+)( |$)"
)


def commands_of(block):
    """Yield the words of each command. In a block with `$` prompts the other lines are output."""
    lines = block.replace("\\\n", " ").splitlines()
    for line in [line[2:] for line in lines if line.startswith("$ ")] or lines:
        for command in line.split(" && "):
            if words := shlex.split(os.path.expandvars(command), comments=True):
                yield words


def run_samples(page, text):
    """Run the page's samples, and yield each block that shows a sample's output, with what the sample printed."""
    namespace = {"__name__": "__main__"}
    output, end = None, 0
    for block in FENCE.finditer(text):
        language, code = block["language"], textwrap.dedent(block["body"])
        offset = text.count("\n", 0, block.start("body"))
        if language in NOT_CODE:
            if language == "text" and output is not None and not text[end : block.start()].strip():
                yield block, output.getvalue()
            output = None
            continue
        assert language in ("python", *SHELLS), f"{page.name}:{offset}: mark this block as python, sh or text"
        with contextlib.redirect_stdout(output := io.StringIO()):
            if language == "python":
                # The blank lines make a traceback point at the page's own line.
                exec(compile("\n" * offset + code, page, "exec"), namespace)
            else:
                for words in commands_of(code):
                    run_command(words)
        end = block.end()


def check_page(page):
    faults = []
    for block, output in run_samples(page, page.read_text(encoding="utf-8")):
        if fault := printed.disagreement(block["body"], output, float(block["tolerance"] or printed.TOLERANCE)):
            faults.append(f"{fault}. {page.name} shows\n{block['body']}but its code prints\n{output}")
    assert not faults, "\n".join(faults)


def update_page(page):
    """Write into the page what its code prints, and replace the pictures that its code makes."""
    text = page.read_text(encoding="utf-8")
    for block, output in reversed(list(run_samples(page, text))):
        body = printed.refreshed(textwrap.dedent(block["body"]), output)
        text = text[: block.start("body")] + textwrap.indent(body, block["indent"]) + text[block.end("body") :]
    page.write_text(text, encoding="utf-8")
    for link in PICTURE.findall(text):
        if (made := Path(Path(link).name)).exists():
            shutil.copyfile(made, page.parent / link)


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
def test_page_runs(page, tmp_path, request):
    (update_page if request.config.getoption("--update-docs") else check_page)(page)
    for link in PICTURE.findall(page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), f"{link} is missing: run with --update-docs"
        assert page.parent.name != "tutorials" or (tmp_path / link).exists(), f"the page's code does not make {link}"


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
        ("```python\nprint('spread 1.50')\n```\n\n```text\nspread 1.00\n```\n", AssertionError),
        ("```python\nprint(1.1)\n```\n\n<!-- tolerance=0.01 -->\n```text\n1.000\n```\n", AssertionError),
    ],
)
def test_a_bad_sample_is_not_passed_over(text, error, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(error):
        check_page(page)


@pytest.mark.parametrize(
    ("shown", "output", "agree"),
    [
        ("score -1.48, 13% of 1,134", "score  -1.41, 14% of 1,134\n", True),
        ("bias -0.01", "bias +0.01", True),
        ("places: 12\n...\nmethod: auto ...", "places: 12\nmore\nlines\nmethod: auto, and more", True),
        ("score -1.48", "score 1.48", False),
        ("error 1.0e-06", "error 1.0e-03", False),
        ("wet days 0.30", "dry days 0.30", False),
        ("from 2011-08-01", "from 2012-08-01", False),
        ("total 12", "total 12 mm", False),
        ("total 12", "total nan", False),
    ],
)
def test_words_must_match_and_numbers_be_near(shown, output, agree):
    assert (not printed.disagreement(shown, output)) == agree


def test_an_update_rewrites_outputs_and_keeps_cuts(tmp_path):
    sample = "```python\nprint('mean 2.5 of many')\n```\n\n```text\n{}```\n\n"
    page = tmp_path / "page.md"
    page.write_text(sample.format("") + sample.format("mean 9.9 ...\n"))
    update_page(page)
    assert page.read_text() == sample.format("mean 2.5 of many\n") + sample.format("mean 2.5 ...\n")
    check_page(page)
