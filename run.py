"""Set up an environment on first use, then run the demo or the tests in it: python3 run.py demo|test [ARGUMENTS]

The environment is the folder .venv beside this file, or the one that STARGP_VENV names.
"""

import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("STARGP_VENV", ROOT / ".venv")).resolve()
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PIP = [str(PROGRAMS / "python"), "-m", "pip"]
# For each task: what to install, and what to run.
TASKS = {"demo": (".", ["stargp", "demo"]), "test": (".[test]", ["pytest", "--numprocesses=2", "--dist=loadfile"])}


def cpu_torch() -> list[str]:
    """Ask for the newest CPU-only torch that pip can see. Left alone, it prefers a CUDA build of several gigabytes."""
    if subprocess.run([*PIP, "show", "torch"], capture_output=True).returncode == 0:
        return []
    listing = subprocess.run([*PIP, "index", "versions", "torch"], capture_output=True, text=True).stdout
    return [f"torch=={version}" for version in re.findall(r"[\d.]+\+cpu", listing)[:1]]


def install(task: str) -> None:
    """Install what the task needs, unless that was done for this very pyproject.toml."""
    stamp, project = ENVIRONMENT / f"{task}.installed", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == project:
        return
    print(f"Installing into {ENVIRONMENT}; this takes a few minutes, once.", flush=True)
    if not PROGRAMS.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if subprocess.run([*PIP, "install", "--quiet", *cpu_torch(), "--editable", TASKS[task][0]], cwd=ROOT).returncode:
        sys.exit("The installation failed; mend what pip reports above, and run this command again.")
    stamp.write_bytes(project)


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    task = sys.argv[1]
    install(task)
    program, *arguments = TASKS[task][1]
    return subprocess.call([str(PROGRAMS / program), *arguments, *sys.argv[2:]], cwd=ROOT if task == "test" else None)


if __name__ == "__main__":
    sys.exit(main())
