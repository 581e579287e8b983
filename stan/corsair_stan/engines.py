"""Running the Stan program with NUTS, on CmdStan or on stanli."""

import hashlib
import logging
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from .errors import EngineError
from .installation import cache_folder, conda_compiler, find_cmdstan

PROGRAM = Path(__file__).with_name("polarimeter.stan")
CHAINS = 4
_STATISTICS = ("lp__", "treedepth__", "divergent__", "energy__")

Columns = dict[str, NDArray[np.float64]]


@dataclass(frozen=True)
class Nuts:
    """The settings of one run of the No-U-Turn sampler."""

    seed: int
    draws: int  # kept in each chain
    thin: int
    warmup: int
    metric: Literal["unit_e", "dense_e"]
    adapt_delta: float
    max_depth: int
    parallel_chains: int


class Engine(Protocol):
    """A compiled Stan program."""

    name: str
    version: str

    def sample(self, data: Mapping[str, Any], nuts: Nuts) -> Columns:
        """Run `CHAINS` chains, and return the draws of `z` (chain, draw, K) and the sampler's columns (chain, draw)."""


class Stanli:
    """The engine stanli, which packs Stan's compiler, math library and sampler in one wheel and needs no toolchain."""

    name = "stanli"

    def __init__(self) -> None:
        import stanli

        self.version = str(stanli.__version__)
        self._mir = stanli.stan_to_mir(PROGRAM.read_text("utf-8"), include_paths=PROGRAM.parent)

    def sample(self, data: Mapping[str, Any], nuts: Nuts) -> Columns:
        import stanli

        try:
            fit = stanli.Model(mir=self._mir, data=dict(data)).sample(
                chains=CHAINS,
                parallel_chains=nuts.parallel_chains,
                seed=nuts.seed,
                samples=nuts.draws * nuts.thin,
                thin=nuts.thin,
                warmup=nuts.warmup,
                metric=nuts.metric,
                delta=nuts.adapt_delta,
                max_depth=nuts.max_depth,
                refresh=0,
            )
        except RuntimeError as error:
            raise EngineError(f"stanli could not sample this model: {error}") from error
        return {"z": fit.draws("z")} | {name: fit[name].reshape(CHAINS, -1) for name in _STATISTICS}


class CmdStan:
    """The reference engine. The program is compiled once for each user, version of its source, and CmdStan."""

    name = "cmdstan"

    def __init__(self, home: Path) -> None:
        import cmdstanpy

        logging.getLogger("cmdstanpy").disabled = True  # our diagnostics and errors replace its log
        cmdstanpy.set_cmdstan_path(str(home))
        self.version = "{}.{}".format(*cmdstanpy.cmdstan_version() or ("?", "?"))
        sources = [PROGRAM.with_name("optics.stan"), PROGRAM]
        key = hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + f"{home} {self.version}".encode())
        executable = cache_folder() / "programs" / key.hexdigest()[:16]
        executable.parent.mkdir(parents=True, exist_ok=True)
        # One lock for all programs, since a first compilation also builds parts of CmdStan itself.
        with FileLock(executable.parent / "lock"):
            if not executable.exists():
                _say("Compiling the Stan program, once. This takes about a minute.")
                _compile(sources, executable, conda_compiler(home))
        self._model = cmdstanpy.CmdStanModel(exe_file=executable)

    def sample(self, data: Mapping[str, Any], nuts: Nuts) -> Columns:
        from cmdstanpy import write_stan_json

        with tempfile.TemporaryDirectory() as folder:
            write_stan_json(f"{folder}/data.json", data)
            try:
                fit = self._model.sample(
                    f"{folder}/data.json",
                    chains=CHAINS,
                    parallel_chains=nuts.parallel_chains,
                    seed=nuts.seed,
                    iter_sampling=nuts.draws * nuts.thin,
                    thin=nuts.thin,
                    iter_warmup=nuts.warmup,
                    metric=nuts.metric,
                    adapt_delta=nuts.adapt_delta,
                    max_treedepth=nuts.max_depth,
                    sig_figs=9,
                    output_dir=folder,
                    show_progress=False,
                )
            except RuntimeError as error:
                raise EngineError(f"CmdStan could not sample this model: {str(error)[:400]}") from error
            table = fit.draws().swapaxes(0, 1)
        names = fit.column_names
        return {"z": table[..., names.index("z[1]") :]} | {name: table[..., names.index(name)] for name in _STATISTICS}


def _compile(sources: list[Path], executable: Path, compiler: Path | None) -> None:
    """Compile the program in a temporary folder, and move the result to `executable` only once it is complete."""
    import cmdstanpy

    with tempfile.TemporaryDirectory() as folder:
        for source in sources:
            shutil.copy(source, folder)
        try:
            built = cmdstanpy.compile_stan_file(
                Path(folder, PROGRAM.name),
                stanc_options={"include-paths": [folder]},
                cpp_options={"CXX": str(compiler)} if compiler else None,
            )
        except (ValueError, RuntimeError) as error:
            log = executable.with_suffix(".log")
            log.write_text(str(error))
            raise EngineError(f"CmdStan could not compile the program (see {log}); try --engine stanli") from error
        Path(shutil.copy(built, executable.with_suffix(".new"))).replace(executable)


_stanli, _cmdstan = cache(Stanli), cache(CmdStan)
_say = cache(logging.getLogger(__package__).info)  # logs each distinct message only once


def open_engine(name: str = "auto") -> Engine:
    """Return the engine `cmdstan` or `stanli`. For `auto` it is CmdStan if a usable one is installed."""
    if name != "stanli":
        try:
            return _cmdstan(find_cmdstan())
        except EngineError as error:
            if name == "cmdstan":
                raise
            _say(f"Running Stan on stanli: {error}.")
    return _stanli()


def describe_engines() -> list[str]:
    """Say whether each engine can be used on this computer.

    Returns
    -------
    list of str
        One line on CmdStan, and one on stanli.

    Examples
    --------
    >>> from corsair_stan import describe_engines
    >>> describe_engines()
    ['CmdStan is ...', 'stanli ... compiles the Stan program']
    """
    try:
        cmdstan = f"CmdStan is in {find_cmdstan()}"
    except EngineError as error:
        cmdstan = f"CmdStan is not usable: {error}. It is optional, since stanli runs the same program"
    return [cmdstan, f"stanli {_stanli().version} compiles the Stan program"]
