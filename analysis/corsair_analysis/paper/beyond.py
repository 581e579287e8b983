"""Our default model beside the paper's, on the same readings."""


import numpy as np

from ..calibration import compare_models
from ..calibration.model import ModelSource
from ..calibration.simulation import PAPER_TRUTH
from ..reports.page import Table, Text
from ..reports.wording import INTERVAL
from . import benches
from .study import Study, coverage, half_widths, statistic


def lab_model(study: Study) -> tuple[Text, Table]:
    known = {"gain": {"fixed": 1}, "dark": {"fixed": 0}, "cu_polarizer_offset": {"fixed_deg": 0}}
    models: dict[str, ModelSource] = {
        "lab, six free": {"base": "lab", "parameters": known},
        "lab, default": "lab",
    }
    fits = {"paper": study.fits} | {
        label: [study.fit(benches.random_bench(seed), model) for seed in study.seeds]
        for label, model in models.items()
    }
    names, truth = list(PAPER_TRUTH), np.array(list(PAPER_TRUTH.values()))
    errors = np.array(
        [np.sqrt(np.mean((statistic(some, "mean", names) - truth) ** 2, 0)) for some in fits.values()]
    )
    widths = np.array([half_widths(some, names) for some in fits.values()])
    rows = [
        [f"{name}, {kind}", *(f"{value:.5f}" for value in values[:, k])]
        for kind, values in (("RMS error", errors), ("HDI half-width", widths))
        for k, name in enumerate(names)
    ]
    rows.append(
        ["mean of paper's RMS error / this", *(f"{ratio:.2f}" for ratio in (errors[0] / errors).mean(axis=1))]
    )
    rows.append(
        [
            f"true values in their {INTERVAL} HDI",
            *(f"{100 * coverage(some):.0f} %" for some in fits.values()),
        ]
    )
    ranks = [
        compare_models({label: some[k] for label, some in fits.items()}) for k in range(len(study.seeds[:5]))
    ]
    elpd = np.array([rank["elpd"].sel(model=list(fits)) for rank in ranks])
    rows.append(
        [
            f"PSIS-LOO elpd above the paper's, mean of {len(ranks)} seeds",
            *(f"{gain:.1f}" for gain in (elpd - elpd[:, :1]).mean(axis=0)),
        ]
    )
    return (
        Text(
            "Angle jitter makes some states noisier than others. The paper gives all states one σ; the lab "
            "model infers the jitter and weighs each state by it. Both see the same readings here. By "
            "default the lab model also fits the gain, the dark level and the polariser's offset, which the "
            "paper takes as known."
        ),
        Table(
            f"The lab model beside the paper's, over {len(study.seeds)} seeds (radians)", ["", *fits], rows
        ),
    )
