"""Install the wheel as users do, each time into a new environment, and use it there.

least     The demo on this computer's oldest Python, with every dependency at its lower bound in pyproject.toml.
newest    The demo on this computer's newest Python, with whatever a plain `pip install` takes today. The tests
          against ArviZ run too, since Python 3.11 has only an old ArviZ.
cmdstan   The tests of the engines in that newest environment, with a CmdStan from conda-forge that is only on the PATH.
          This needs micromamba.

Example: python3 tools/try_installs.py least newest
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]

# Settings that a user would not have. Without bytecode, each process of the demo would compile NumPy anew.
UNSET = ("CMDSTAN", "CXX", "MAKEFLAGS", "PYTHONDONTWRITEBYTECODE", "PYTHONPATH")

# The demo does not reach every module, and an import is where a version that is too old most often fails.
IMPORT_EVERYTHING = """
import importlib, pkgutil
for name in ("corsair_hardware", "corsair_daemon", "corsair_stan", "corsair_analysis", "corsair_tools"):
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, name + "."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
"""


def run(*command: object, folder: Path, **settings: str) -> str:
    """Run a command with these environment variables, and return its output. If it fails, exit with that output."""
    environment = {name: value for name, value in os.environ.items() if name not in UNSET}
    environment |= {"CORSAIR_CACHE": str(folder / "cache"), "OPENBLAS_NUM_THREADS": "1", **settings}
    words = list(map(str, command))
    result = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{result.stdout}{result.stderr}\nFAILED: {' '.join(words)}")
    return result.stdout.strip()


@cache
def pythons() -> list[Path]:
    """Return the Pythons on the PATH and in pyenv that the project supports, oldest first."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    named = [path for folder in folders for path in folder.glob("python3.*") if path.suffix[1:].isdigit()]
    least = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))
    found = {}
    for path in [Path(sys.executable), *named]:
        # Debian's Python may lack ensurepip, and pyenv has shims for versions that are not selected.
        probe = subprocess.run([path, "-c", "import ensurepip, sys; print(*sys.version_info[:2])"], capture_output=True)
        if probe.returncode == 0:
            found.setdefault(tuple(map(int, probe.stdout.split())), path)
    return [found[version] for version in sorted(found) if version >= least]


@cache
def wheel(folder: Path) -> Path:
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT, folder=folder)
    return next(folder.glob("corsair_polarimeter-*.whl"))


@cache
def install(folder: Path, name: str, python: Path, *pins: str) -> Path:
    """Make a virtual environment with the wheel and these versions in it, and return its Python."""
    run(python, "-m", "venv", name, folder=folder)
    inside = folder / name / "bin/python"
    run(inside, "-m", "pip", "install", "--no-compile", wheel(folder), *pins, folder=folder)
    return inside


def versions(python: Path, *names: str) -> str:
    """Return the versions of a Python and of some of its packages, in words."""
    code = f"from importlib.metadata import version; print(*(n + ' ' + version(n) for n in {names}), sep=', ')"
    return ", ".join(run(python, *arguments, folder=python.parent) for arguments in (["-V"], ["-c", code]))


def demo(python: Path) -> str:
    folder, corsair = python.parents[1], python.with_name("corsair")
    run(python, "-c", IMPORT_EVERYTHING, folder=folder)
    run(corsair, "--help", folder=folder)
    run(corsair, "reduce", "--help", folder=folder)
    run(corsair, "demo", "--out", "demo", folder=folder)
    run(corsair, "export", "demo/products.zarr", "-o", "fits", folder=folder)
    return versions(python, "numpy", "scipy", "xarray", "zarr")


def test(python: Path, tests: str, requirement: str, **settings: str) -> str:
    """Run some of the tests, which need this `requirement`, on the installed wheel. Return pytest's count of them."""
    folder = python.parents[1]
    run(python, "-m", "pip", "install", "--no-compile", "hypothesis", "pytest-timeout", requirement, folder=folder)
    command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", ROOT / tests]
    return run(python, *command, folder=folder, CI="true", **settings).splitlines()[-1]  # in CI, skips are failures


def least(folder: Path) -> str:
    bounds = [re.match(r"(.+)>=([\d.]+)", line.partition(";")[0]) for line in PROJECT["dependencies"]]
    return demo(install(folder, "least", pythons()[0], *(f"{bound[1]}=={bound[2]}" for bound in bounds if bound)))


def newest(folder: Path) -> str:
    python = install(folder, "newest", pythons()[-1])
    return f"{demo(python)}; {test(python, 'tests/analysis/calibration/test_arviz.py', 'arviz-plots')}"


def cmdstan(folder: Path) -> str:
    if not shutil.which("micromamba"):
        return "NOT RUN, because micromamba is not installed"
    python, conda = install(folder, "newest", pythons()[-1]), folder / "conda"
    run("micromamba", "create", "-y", "-p", conda, "--override-channels", "-c", "conda-forge", "cmdstan", folder=folder)
    # With a new home folder, no CmdStan in ~/.cmdstan comes first.
    settings = {"PATH": f"{conda / 'bin'}{os.pathsep}{os.environ['PATH']}", "HOME": str(folder)}
    found = run(
        python, "-c", "import corsair_stan; print(corsair_stan.describe_engines()[0])", folder=folder, **settings
    )
    if found != f"CmdStan is in {conda / 'bin/cmdstan'}":
        sys.exit(f"FAILED: conda-forge's CmdStan was not chosen. {found}")
    tests = test(python, "tests/stan/test_engines.py", "cmdstanpy>=2", **settings)
    (package,) = conda.glob("conda-meta/cmdstan-[0-9]*.json")
    return f"{versions(python, 'cmdstanpy')}, CmdStan {package.name.split('-')[1]}; {tests}"


def main() -> None:
    trials = {trial.__name__: trial for trial in (least, newest, cmdstan)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", choices=trials)
    names = parser.parse_args().names
    with tempfile.TemporaryDirectory(prefix="corsair-") as folder:
        for name in names:
            start, used = time.monotonic(), sum(os.times()[:4])
            outcome = trials[name](Path(folder).resolve())
            took = f"{time.monotonic() - start:.0f} s, {sum(os.times()[:4]) - used:.0f} s of processor time"
            print(f"{name} ({took}): {outcome}", flush=True)


if __name__ == "__main__":
    main()
