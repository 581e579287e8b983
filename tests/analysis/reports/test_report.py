import http.server
import json
import os
import shutil
import subprocess
import threading
from dataclasses import replace
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr

import corsair_analysis as analysis
from corsair_analysis import InputError, write_report
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.maps.synthetic import modulate
from corsair_analysis.paper.simulations import grid_bench
from corsair_analysis.reports.wording import parameter_table, plus_minus

NAME = "<script>document.title='run'</script><img src=spy>"

# Opens the report in a frame, and writes down what the browser made of it.
OBSERVER = """<link rel=icon href="data:,"><pre id=out></pre><iframe src=report.html onload="
const page = this.contentDocument;
out.textContent = JSON.stringify({
  title: page.title, heading: page.querySelector('h1').textContent, scripts: page.scripts.length,
  sections: [...page.querySelectorAll('h2')].map(h => h.textContent),
  widths: [...page.images].map(image => image.naturalWidth),
  addresses: [...page.querySelectorAll('[src],[href]')]
    .map(element => (element.getAttribute('src') || element.getAttribute('href')).slice(0, 5)),
  fetched: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name),
})"></iframe>"""


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    readings = replace(grid_bench(1), source=NAME)
    calibration = analysis.calibrate(readings, folder / "calibration.zarr", model="paper", engine="stanli")
    cube = modulate(analysis.synthetic_corona(24), PAPER_TRUTH, rng=np.random.default_rng(0))
    analysis.reduce(cube, calibration, folder / "products.zarr")
    return folder


@pytest.fixture(scope="module")
def report(stores, in_process):
    in_process("report", "products.zarr", "calibration.zarr", "--baseline", "powell", cwd=stores)
    return stores / "report.html"


def words(path):
    pieces = []
    parser = HTMLParser()
    parser.handle_data = pieces.append
    parser.feed(path.read_text(encoding="utf-8"))
    return " ".join(" ".join(pieces).split())


def test_chromium_shows_every_image_fetches_nothing_and_runs_no_name(report, tmp_path, unavailable):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        unavailable("Chromium is not on the PATH")
    pages, requests = {"/": OBSERVER.encode(), "/report.html": report.read_bytes()}, []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(pages.get(self.path, b""))

        def log_message(self, *_):
            requests.append(self.path)

    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        command = [chromium, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
        command.append(f"http://127.0.0.1:{server.server_port}/")
        dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, check=True).stdout
        server.shutdown()
    seen = json.loads(unescape(dom.partition('<pre id="out">')[2].partition("</pre>")[0]))
    assert seen["title"] == seen["heading"] == f"Calibration of {NAME}"
    assert seen["scripts"] == 0
    assert seen["sections"][:5] == ["Verdict", "Parameters", "Predictive checks", "Demodulation", "Field maps"]
    assert len(seen["widths"]) >= 6
    assert min(seen["widths"]) > 500
    assert set(seen["addresses"]) == {"data:", "#sect"}
    assert seen["fetched"] == []
    assert requests == ["/", "/report.html"]


def test_the_command_refuses_what_it_cannot_report(report, stores, in_process):
    assert "already exists" in in_process("report", "calibration.zarr", cwd=stores, status=2).stderr
    assert "at most" in in_process("report", "products.zarr", "products.zarr", cwd=stores, status=2).stderr
    with pytest.raises(InputError, match="is a folder"):
        write_report(stores / "calibration.zarr", stores / "calibration.zarr", overwrite=True)
    with pytest.raises(InputError, match="nothing to report"):
        write_report(stores / "empty.html")


def test_products_alone_carry_their_warnings(stores, tmp_path):
    products = analysis.open_products(stores / "products.zarr").assign_attrs(notes=["No darks <b>at all</b>."])
    text = words(write_report(tmp_path / "maps.html", products=products))
    assert f"{int((products['flags'] == 0).sum())} pixels" in text
    assert "Mind these notes. No darks <b>at all</b>." in text
    assert "Parameters" not in text


def test_maps_from_another_calibration_are_pointed_out(report, stores, tmp_path):
    other = analysis.calibrate(grid_bench(2), model="paper", engine="stanli", draws=200)
    text = words(write_report(tmp_path / "mixed.html", other, stores / "products.zarr"))
    assert f"made with another calibration, of {NAME}" in text
    assert "another calibration" not in words(report)


def test_among_400_wavelengths_the_one_that_failed_comes_first(tmp_path):
    readings = simulate(PAPER_TRUTH, 30, rng=np.random.default_rng(1), wavelength_nm=1000)
    tree = analysis.calibrate(readings, model="paper", engine="stanli", draws=200)
    wavelengths = 1000.0 + 2 * np.arange(400)
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    for name in ("posterior", "sample_stats", "summary", "constant_data"):
        groups[name] = groups[name].isel(wavelength_nm=[0] * 400).assign_coords(wavelength_nm=wavelengths)
    groups["constant_data"] = groups["constant_data"].isel(row=np.tile(np.arange(30), 400))
    groups["constant_data"]["row_wavelength_nm"].values = np.repeat(wavelengths, 30)
    groups["summary"]["converged"].values = wavelengths != 1700
    groups["summary"]["warnings"].values = np.array([f"Fault {k}." for k in range(400)], dtype=object)
    many = xr.DataTree.from_dict({"/": tree.to_dataset(), **groups})
    text = words(write_report(tmp_path / "many.html", many, wavelength_nm=1010))
    assert "did not converge at 1700 nm. Do not use its numbers. At 1700 nm: Fault 350." in text
    assert "And 388 more" in text
    assert "Posterior at 1010 nm" in text
    assert "1798 Fault 399." in text
    crosses = analysis.trend_figure(many).axes[0].lines[-1]
    assert crosses.get_xdata().tolist() == [1700]


def test_the_corner_plot_marks_truth_and_baseline_in_degrees(stores):
    baseline = analysis.ucomp_baseline(grid_bench(1))
    figure = analysis.corner_figure(
        stores / "calibration.zarr", names=["cu_retardance", "lamp_q"], truth=PAPER_TRUTH, baseline=baseline
    )
    density, true, point = figure.axes[0].lines
    assert true.get_xdata()[0] == pytest.approx(98.709, abs=1e-3)
    assert point.get_xdata()[0] == pytest.approx(np.degrees(baseline.values["cu_retardance"]))
    assert density.get_xdata()[density.get_ydata().argmax()] == pytest.approx(98.709, abs=0.2)
    assert figure.axes[1].get_xlabel().endswith("(°)")
    assert figure.canvas.manager is None  # pyplot does not hold it
    with pytest.raises(InputError, match="free parameters"):
        analysis.corner_figure(stores / "calibration.zarr", names=["gain"])


def test_a_baseline_of_other_states_is_not_drawn(stores):
    scheme = analysis.demodulation_posterior(stores / "calibration.zarr", np.arange(8) * 0.3)
    with pytest.raises(InputError, match="other states"):
        analysis.demodulation_figure(scheme, baseline=analysis.ucomp_baseline(grid_bench(1)))


def test_numbers_are_shown_in_degrees_to_the_digits_that_count():
    statistics = {"mean": np.pi / 2, "sd": 1e-3, "hdi_low": 1.569, "hdi_high": 1.573, "r_hat": None, "ess_bulk": 812.3}
    table = parameter_table(
        {"wavelength_nm": None, "parameters": {"cu_retardance": statistics}}, {"cu_retardance": 1.5}
    )
    assert table.rows == [["cu_retardance (°)", "90.000", "0.057", "89.897 to 90.126", "-", "812", "85.944", "no"]]
    assert plus_minus(123456, 2345) == "123500 ± 2300"
    assert plus_minus(-1e-5, 0.012) == "0.000 ± 0.012"
    assert plus_minus(-3e-16, 1e-16) == "0"
