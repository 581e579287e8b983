"""Figures of maps: their scales and words, and that they draw whatever the products hold."""

import io

import numpy as np
import pytest

from corsair_analysis import InputError, modulate, plot_map, reduce, synthetic_corona
from corsair_analysis.paper.error_shares import paper_study, study_figures
from corsair_analysis.reports.map_figures import report_figures


def draw(figures):
    for _, figure in figures:
        figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [caption for caption, _ in figures]


def test_scales_suit_their_quantities(sky):
    corona = synthetic_corona(24)
    products = reduce(modulate(corona, sky.truth, 100), sky.draws())
    field, azimuth = plot_map(products), plot_map(products, "azimuth")
    [image] = field.axes[0].images
    assert (image.cmap.name, image.norm.vmin) == ("RdBu_r", -image.norm.vmax)
    assert image.get_extent() == pytest.approx([-1920, 1920, -1920, 1920])
    assert image.colorbar.ax.get_xlabel().endswith("(G)")
    [image] = azimuth.axes[0].images
    assert (image.cmap.name, image.get_clim()) == ("twilight", (-90, 90))
    assert np.nanmax(image.get_array()) == pytest.approx(np.degrees(float(corona.azimuth.max())), abs=0.1)
    assert "Van Vleck" in azimuth.get_suptitle()
    assert "against true values" in draw(report_figures(products, corona))[-1]


def test_only_a_flag_that_concerns_a_map_hides_its_pixels(sky):
    products = reduce(sky.cube(sky.line(np.full((2, 3), 1e7))), sky.truth)
    products["b_los_ok"][0, 0] = products["azimuth_ok"][0, 0] = products["azimuth_ok"][1, 2] = False
    for name, hidden in (("b_los", [0]), ("azimuth", [0, 5])):
        assert np.flatnonzero(plot_map(products, name).axes[0].images[0].get_array().mask).tolist() == hidden
    products["b_los_ok"][:] = False
    axes = plot_map(products).axes[0]
    assert (axes.get_title(), axes.images[0].get_array().count()) == ("B_LOS (all flagged)", 6)


@pytest.mark.parametrize(("peak", "count"), [(0.0, 3), (1e5, 6)], ids=["no signal", "signal"])
def test_a_series_of_tiny_maps_draws(sky, bench, tmp_path, peak, count):
    run = bench(sky.line(np.full((1, 4), peak))).darks().cycle(0).raster().save(tmp_path / "run.zarr")
    products = reduce(run, sky.truth, start="2024-03-01T11:59:50", cadence_s=20)
    captions = draw(report_figures(products))
    assert len(captions) == count
    assert all("Map 2 of 2" in caption for caption in captions)
    with pytest.raises(InputError, match="Choose one"):
        plot_map(products)


def test_the_study_gives_three_figures(sky):
    captions = draw(study_figures(paper_study(sky.draws(), sky.truth, 16)))
    assert [caption[:6] for caption in captions] == ["Fig. 6", "Fig. 7", "Fig. 8"]
