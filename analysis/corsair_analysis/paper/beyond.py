"""Our default model beside the paper's, on the same readings."""

import numpy as np

from ..calibration import compare_models
from ..calibration.simulation import PAPER_TRUTH
from ..reports.page import Table, Text
from ..reports.wording import INTERVAL
from . import benches
from .seeds import Study

EXPLANATION = Text(
    "Angle jitter makes some states noisier than others. The paper gives all states one σ; the lab model "
    "infers the jitter and weighs each state by it. Both see the same readings here. By default the lab "
    "model also fits the gain, the dark level, the polariser's offset and noise that grows with the reading. The "
    "paper takes those as known, and so does “lab, six free”. The polariser's offset is what widens the intervals "
    "of the other offsets."
)
_KNOWN = {name: {"fixed": 0} for name in ("dark", "shot_noise", "flicker")}
_KNOWN |= {"gain": {"fixed": 1}, "cu_polarizer_offset": {"fixed_deg": 0}}


def lab_model(study: Study) -> Table:
    models = {
        "paper": study.fits,
        "lab, six free": study.repeat(benches.random_bench, study.seeds, {"base": "lab", "parameters": _KNOWN}),
        "lab, default": study.repeat(benches.random_bench, study.seeds, "lab"),
    }
    errors = [(fits.errors**2).mean("seed") ** 0.5 for fits in models.values()]
    ranks = [
        compare_models({label: fits.each[seed] for label, fits in models.items()}) for seed in range(study.few_seeds)
    ]
    elpd = np.mean([rank["elpd"].sel(model=list(models)) for rank in ranks], axis=0)
    rows = {}
    for name in PAPER_TRUTH:
        rows[f"{name}, RMS error"] = [f"{float(rms.sel(parameter=name)):.5f}" for rms in errors]
    for name in PAPER_TRUTH:
        rows[f"{name}, HDI half-width"] = [f"{fits.half_width(name):.5f}" for fits in models.values()]
    rows["times smaller RMS error, mean of the six"] = [f"{float((errors[0] / rms).mean()):.2f}" for rms in errors]
    rows[f"true values in their {INTERVAL} HDI"] = [f"{100 * fits.coverage:.0f} %" for fits in models.values()]
    rows[f"gain in PSIS-LOO elpd, mean of {len(ranks)} seeds"] = [f"{gain:.1f}" for gain in elpd - elpd[0]]
    caption = f"The lab model beside the paper's, over {study.seeds} seeds (radians)"
    return Table(caption, ["", *models], [[label, *cells] for label, cells in rows.items()])
