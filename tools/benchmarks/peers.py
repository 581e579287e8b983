"""The same problems in other people's tools, for calibration_speed.py. Needs the `peers` extra."""

import logging
import time
from types import SimpleNamespace

import numpy as np

from corsair_analysis.calibration.model import PAPER_NOMINALS
from corsair_analysis.calibration.simulation import PAPER_TRUTH
from corsair_analysis.optics import modulation_matrix


def pymc_model(measurements):
    """The paper's model and priors, as vectorised closed forms with no 4 × 4 matrices."""
    import pymc as pm

    cu_lp, cu_wp, pol_wp, pol_lp = measurements.angles.T
    cos, sin = pm.math.cos, pm.math.sin
    with pm.Model() as model:
        lamp_q, lamp_u, cu_offset, pol_offset = (
            pm.Uniform(name, -0.1, 0.1) for name in ("lamp_q", "lamp_u", "cu_offset", "pol_offset")
        )
        cu_retardance, pol_retardance = (pm.Uniform(name, x - 1, x + 1) for name, x in PAPER_NOMINALS.items())
        # The light in the CU plate's frame, and the analyser as seen from the polarimeter plate's.
        a, b = 2 * (cu_lp - cu_wp - cu_offset), 2 * (pol_lp - pol_wp - pol_offset)
        q, u, v = cos(a), sin(a) * cos(cu_retardance), -sin(a) * sin(cu_retardance)
        x, y, z = cos(b), sin(b) * cos(pol_retardance), sin(b) * sin(pol_retardance)
        turn = 2 * (pol_wp + pol_offset - cu_wp - cu_offset)
        projection = (x * q + y * u) * cos(turn) + (x * u - y * q) * sin(turn) + z * v
        flux = 1 + lamp_q * np.cos(2 * cu_lp) + lamp_u * np.sin(2 * cu_lp)
        sigma = pm.HalfNormal("sigma", 0.05)
        pm.Normal("observed", flux * (1 + projection) / 4, sigma, observed=measurements.intensity)
    return model


def compile_pymc(measurements):
    """A function of the seed that samples 4 × 1000 draws with PyMC's own NUTS, compiling nothing."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    model = pymc_model(measurements)
    starts, step = pm.init_nuts(model=model, chains=4, random_seed=[0, 1, 2, 3], progressbar=False)

    def sample(seed):
        fit = pm.sample(
            model=model, step=step, initvals=starts, chains=4, cores=2, random_seed=seed,
            progressbar=False, compute_convergence_checks=False,
        )  # fmt: skip
        return fit.posterior

    return sample


def compile_nutpie(measurements):
    import nutpie

    compiled = nutpie.compile_pymc_model(pymc_model(measurements))
    return lambda seed: nutpie.sample(compiled, chains=4, cores=2, seed=seed, progress_bar=False).posterior


def dkist_point_fit():
    """Seconds for one point fit of DKIST's pipeline, and the largest error of its response matrix.

    This is a problem of its own kind, and gives no posterior: a free 8 × 4 modulation matrix and the calibration
    unit behind a telescope, from 16 steps of 8 states, simulated with the package's own optics.
    """
    from dkist_processing_pac.fitter.fitting_core import generate_S
    from dkist_processing_pac.fitter.polcal_fitter import FitObjects, PolcalFitter
    from dkist_processing_pac.input_data.drawer import Drawer
    from dkist_processing_pac.input_data.dresser import Dresser

    rng, modulation = np.random.default_rng(0), 2 * modulation_matrix(PAPER_TRUTH)
    steps = [(None, None), *((angle, None) for angle in (0, 45, 90, 135)), *rng.uniform(0, 180, (10, 2)), (None, None)]

    def dresser(counts):
        def frame(step, state):
            polarizer, retarder = steps[step]
            return SimpleNamespace(
                data=np.array([counts[state, step]]), modulator_state=state + 1, number_of_modulator_states=8,
                instrument="visp", wavelength=630.0, azimuth=100.0 + step, elevation=30.0 + step, table_angle=0.0,
                ip_start_time="2022-05-01T18:00:00", ip_end_time="2022-05-01T19:00:00",
                time_obs=f"2022-05-01T18:{step:02}:00", gos_level0_status="FieldStop",
                gos_polarizer_status="clear" if polarizer is None else "in", gos_polarizer_angle=polarizer or 0.0,
                gos_retarder_status="clear" if retarder is None else "in", gos_retarder_angle=retarder or 0.0,
            )  # fmt: skip

        result = Dresser()
        frames = {step: [frame(step, state) for state in range(8)] for step in range(len(steps))}
        result.add_drawer(Drawer(frames, remove_I_trend=False))
        return result

    options = {"fit_mode": "baseline", "init_set": "OCCal_VIS"}
    optics = FitObjects(dresser(np.ones((8, len(steps)))), **options)
    optics.calibration_unit.I_sys[:] = 1e7
    stokes = generate_S(optics.telescope, optics.calibration_unit, use_M12=False)
    data = dresser(rng.poisson(modulation @ stokes).astype(float))
    fitter = PolcalFitter(local_dresser=data, global_dresser=data, _dont_fit=True, **options)
    start = time.perf_counter()
    fitter.run_fits(fit_container=fitter.global_objects)
    seconds = time.perf_counter() - start
    response = fitter.global_objects.demoulation_matrices[0] @ modulation
    return seconds, np.abs(response / response[0, 0] - np.eye(4)).max()
