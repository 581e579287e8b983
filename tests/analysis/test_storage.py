"""No command or function replaces or alters its own inputs, and any other name stays free."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import corsair_analysis as analysis
from corsair_analysis import InputError
from corsair_analysis.storage import check_output
from corsair_tools import init_bench

LIGHT = "pol_wp_deg,intensity\n" + "".join(f"{22.5 * state},0.5\n" for state in range(8))
REDUCE = (
    "reduce data -c calibrations --dark darks.zarr --flat flat.npy --bad-pixels mask.npy --background atlas.csv "
    "--telescope telescope.csv"
)
COMMANDS = {
    "calibrate table.csv --model model.toml": "table.csv model.toml",
    "calibrate table.csv --shift pol_lp=0": "table.csv",
    "calibrate data": "data/sky.zarr/new",
    "measure light.csv -c calibrations/first.zarr": "light.csv calibrations/first.zarr calibrations/first.zarr/new",
    "measure light.csv -c calibrations/first.zarr --shift pol_lp=0": "light.csv",
    "measure data -c calibrations/first.zarr": "data/sky.zarr/new",
    REDUCE: "data/sky.zarr/new calibrations/first.zarr darks.zarr/new flat.npy mask.npy atlas.csv telescope.csv",
    "export products.zarr": "products.zarr/new products.zarr/new.fits",
    "report calibrations/first.zarr products.zarr light-result.csv data": (
        "calibrations/first.zarr/zarr.json products.zarr/zarr.json light-result.csv data/sky.zarr/zarr.json "
        "data/logbook/first.jsonl"
    ),
    "design --model model.toml": "model.toml",
    "design -c calibrations/first.zarr": "calibrations/first.zarr/new.csv",
    "autocal --config idle.toml --model model.toml": "idle.toml model.toml own.key_secret",
    "autocal --address ipc://idle --key own.key_secret --server-key server.key": "own.key_secret server.key",
    "doctor --exercise --config example/bench.toml": "example/bench.toml example/sky.npz",
}
"""Each command that reads and writes, with the outputs that would harm each of its inputs."""


@pytest.fixture(scope="module")
def originals(tmp_path_factory, sky, bench, readings):
    folder = tmp_path_factory.mktemp("originals")
    table = readings()
    rows = np.column_stack([np.degrees(table.angles[:, :3]), table.intensity])
    np.savetxt(folder / "table.csv", rows, delimiter=",", header="cu_lp_deg,cu_wp_deg,pol_wp_deg,intensity")
    (folder / "data/logbook").mkdir(parents=True)
    texts = {
        "light.csv": LIGHT,
        "model.toml": 'base = "lab"\n',
        "atlas.csv": "".join(f"{3930 + step},1\n" for step in range(10)),
        "telescope.csv": "1,0,0,0\n0,1,0,0\n0,0,1,0\n0,0,0,1\n",
        "idle.toml": '[daemon]\ncontrol = "ipc://idle"\nkey = "own.key_secret"\n',
        "own.key_secret": "secret",
        "server.key": "public",
        "data/logbook/first.jsonl": "\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    np.save(folder / "flat.npy", np.ones((3, 32)))
    np.save(folder / "mask.npy", np.zeros((3, 32)))
    scene = sky.line(np.full((3, 2), 1e5))
    bench(scene).darks().cycle().save(folder / "data/sky.zarr")
    bench(scene).darks().save(folder / "darks.zarr")
    calibration = analysis.calibrate(table, folder / "calibrations/first.zarr", engine="stanli", draws=100)
    analysis.measure(folder / "light.csv", calibration, folder / "light-result.csv", force=True)
    analysis.reduce(folder / "data", sky.truth, folder / "products.zarr")
    init_bench(folder / "example")
    return folder


@pytest.fixture
def folder(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path / "work"))
    return Path.cwd()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("line", "output"), [(line, out) for line, outs in COMMANDS.items() for out in outs.split()])
def test_a_command_never_harms_an_input(folder, in_process, line, output):
    before = contents(folder)
    refusal = in_process(*shlex.split(line), "-o", output, "--overwrite", status=2).stderr
    assert contents(folder) == before
    assert "an input" in " ".join(refusal.split())


def test_a_function_protects_the_files_behind_what_is_already_open(folder):
    table, calibration = analysis.read_table("table.csv"), analysis.open_calibration("calibrations/first.zarr")
    for write in (
        lambda: analysis.calibrate(table, "table.csv", overwrite=True),
        lambda: analysis.measure(table, calibration, "table.csv", mueller=True, overwrite=True),
        lambda: analysis.measure("light.csv", calibration, "calibrations/first.zarr", overwrite=True),
        lambda: analysis.write_report("products.zarr/page.html", products=analysis.open_products("products.zarr")),
        lambda: check_output("data/sky.zarr/new", overwrite=False, inputs=analysis.open_run("data").isel(frame=[0])),
    ):
        with pytest.raises(InputError, match="an input"):
            write()


def test_no_link_or_spelling_hides_an_input(folder):
    Path("soft.csv").symlink_to("table.csv")
    Path("hard.csv").hardlink_to("table.csv")
    Path("linked").symlink_to("products.zarr")
    shutil.copy("flat.npy", "products.zarr")
    for output, given in [
        ("soft.csv", "table.csv"),
        ("table.csv", "soft.csv"),
        ("hard.csv", "table.csv"),
        ("data/../table.csv", folder / "table.csv"),
        ("linked/b_los/new", "products.zarr"),
        ("products.zarr", "linked/flat.npy"),
    ]:
        with pytest.raises(InputError, match="an input"):
            check_output(output, overwrite=True, inputs=[None, np.ones(3), "", ("absent", [given]), {"gain": 1}])
        assert check_output(output, overwrite=True, inputs=[None, "light.csv", "calibrations"]) == Path(output)


def test_results_may_lie_beside_the_inputs_and_be_replaced_there(folder, sky, bench, monkeypatch):
    for output in ("data/products.zarr", "calibrations/products.zarr"):
        shutil.copytree("products.zarr", output)
        assert check_output(output, overwrite=True, inputs=["data", "calibrations"]) == Path(output)

    # A calibration beside its runs is no input of the next one, and "lab" names a model here, not the store.
    shutil.copytree("calibrations/first.zarr", "data/calibration.zarr")
    shutil.copytree("calibrations/first.zarr", "lab")
    for output in ("data/calibration.zarr", "lab"):
        with pytest.raises(InputError, match="no frames with the calibration unit"):
            analysis.calibrate("data", output, model="lab", overwrite=True)
