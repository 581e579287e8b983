"""Add a dark level to the paper's Stan program, sample it with CmdStanPy, and map the field with its draws.

Usage: python own_model.py READINGS.csv OBSERVATION.zarr
"""

import sys
from importlib.resources import files
from pathlib import Path

from cmdstanpy import CmdStanModel

import corsair_analysis as corsair

table, observation = sys.argv[1:]

# You would make these two changes in an editor.
program = (files("corsair_stan") / "paper.stan").read_text()
program = program.replace("real<lower=0> sigma;", "real<lower=0> sigma;\n  real<lower=-0.1, upper=0.1> dark;")
program = program.replace("normal(expected, sigma)", "normal(expected + dark, sigma)")
copy = Path("my_model.stan")
if not copy.exists() or copy.read_text() != program:  # CmdStanPy compiles a file that has been touched
    copy.write_text(program)

readings = corsair.read_table(table)
data = {"N": len(readings.intensity), "angles": readings.angles, "intensity": readings.intensity}
data |= {"cu_nominal": 1.571, "pol_nominal": 2.434}
fit = CmdStanModel(stan_file=copy).sample(data, seed=0, iter_warmup=300, iter_sampling=300, show_progress=False)
print(fit.diagnose())

draws = fit.stan_variables()
products = corsair.reduce(observation, draws, "products.zarr")
print(f"The dark level is {draws['dark'].mean():.4f} ± {draws['dark'].std():.4f}")
print(f"Calibration adds {products['b_los_sd_cal'].median().item():.2g} G to the error of B_LOS")
