"""The declaration of every parameter of the model, with its default prior."""

from dataclasses import dataclass, replace
from math import degrees, inf, pi, radians
from typing import Literal


@dataclass(frozen=True)
class Prior:
    """The prior density p(x) ∝ (x - low)^power exp(-(x - mean)² / (2 sd²)), for low < x < high.

    It is uniform by default. With low = mean = 0 it is half-normal for a power of 0, and Rayleigh for a power of 1.
    """

    low: float
    high: float
    mean: float = 0.0
    sd: float = inf
    power: float = 0.0

    def scaled(self, factor: float) -> "Prior":
        """Return the prior of factor × x."""
        return Prior(self.low * factor, self.high * factor, self.mean * factor, self.sd * factor, self.power)


def within(half_width: float, centre: float = 0.0) -> Prior:
    """Return the uniform prior on centre ± half_width."""
    return Prior(centre - half_width, centre + half_width, centre)


@dataclass(frozen=True)
class Parameter:
    """What a parameter means, and how it is treated unless a model says otherwise.

    Attributes
    ----------
    label, symbol
        Its names in text and in LaTeX.
    prior
        Its default prior.
    ideal
        Its value when the term is switched off.
    start
        Where the mode search begins, or None to search the whole prior.
    unit
        Angles are in radians. For a ``"reading"``, `prior` and `start` are in units of the largest reading.
    limits
        Its physical range, which no model file may exceed.
    is_noise
        Whether it describes the scatter of the readings, and not their mean.
    """

    label: str
    symbol: str
    prior: Prior
    ideal: float = 0.0
    start: float | None = 0.0
    unit: Literal["", "angle", "reading", "seconds"] = ""
    limits: tuple[float, float] = (-inf, inf)
    is_noise: bool = False

    @property
    def is_angle(self) -> bool:
        return self.unit == "angle"


def _both(name: str, parameter: Parameter) -> dict[str, Parameter]:
    """Declare a parameter twice: for the calibration unit, and for the polarimeter."""
    return {
        f"{unit}_{name}": replace(
            parameter, label=f"{tag} {parameter.label}", symbol=f"${parameter.symbol}_\\mathrm{{{tag}}}$"
        )
        for unit, tag in (("cu", "CU"), ("pol", "Pol"))
    }


_OFFSET = Parameter("plate offset", r"d\theta", within(pi / 4), start=None, unit="angle")
_TRANSMISSION = Parameter("CU plate transmission", r"$T_\mathrm{CU}$", Prior(0, 1.2), 1.0, 0.9, limits=(0, inf))


def _wobble(stem: str, label: str, tag: str) -> dict[str, Parameter]:
    """Declare the cosine and sine amplitudes of an element's once-per-turn change of transmission."""
    return {
        f"{stem}_{part}": Parameter(f"{label} wobble, {part}", rf"$w_\mathrm{{{tag},{part}}}$", within(0.2))
        for part in ("cos", "sin")
    }


def _noise(label: str, symbol: str, unit: Literal["", "reading"]) -> Parameter:
    return Parameter(label, symbol, Prior(0, 1, sd=0.05), 0.0, 1e-3, unit, (0, inf), True)


_JITTER = Parameter(
    "angle jitter", r"$\sigma_\theta$", Prior(0, radians(10), sd=radians(1)), 0.0, 1e-3, "angle", (0, inf), True
)

# The Stan program numbers its parameters in this order.
PARAMETERS: dict[str, Parameter] = {
    "lamp_q": Parameter("lamp Q/I", "$dQ$", within(1.0)),
    "lamp_u": Parameter("lamp U/I", "$dU$", within(1.0)),
    **_both("retardance", Parameter("retardance", r"\phi", Prior(0, 2 * pi), pi / 2, None, "angle")),
    **_both("offset", _OFFSET),
    "cu_polarizer_offset": replace(_OFFSET, label="CU polariser offset", symbol=r"$d\theta_\mathrm{LP}$"),
    **_both("diattenuation", Parameter("plate diattenuation", "D", within(0.3), limits=(-0.99, 0.99))),
    **_both("ellipticity", Parameter("plate ellipticity", r"\chi", within(radians(20)), unit="angle")),
    **_both("depolarization", Parameter("plate depolarisation", r"\Delta", Prior(0, 0.5), start=0.01, limits=(0, 1))),
    **_both("leakage", Parameter("polariser leakage", r"\epsilon", Prior(0, 0.1), start=0.002, limits=(0, 1))),
    "pol_analyzer_ellipticity": Parameter(
        "analyser ellipticity", r"$\chi_\mathrm{LP}$", within(radians(40)), unit="angle"
    ),
    "lamp_v": Parameter("lamp V/I", "$dV$", within(1.0)),
    "cu_polarizer_transmission": replace(_TRANSMISSION, label="CU polariser transmission", symbol=r"$T_\mathrm{LP}$"),
    "cu_transmission": _TRANSMISSION,
    **_wobble("cu_polarizer_wobble", "CU polariser", "LP"),
    **_wobble("cu_wobble", "CU plate", "CU"),
    **_wobble("pol_wobble", "Pol plate", "Pol"),
    "pol_lag": Parameter("Pol plate lag", r"$\tau$", within(0.5), unit="seconds"),
    "gain": Parameter("gain", "$g$", Prior(0, 20), 1.0, 2.0, "reading", (0, inf)),
    "dark": Parameter("dark level", "$I_0$", within(1.0), unit="reading"),
    "beam_gain_ratio": Parameter("second beam's gain ratio", "$g_2/g_1$", Prior(0.1, 10), 1.0, 1.0, limits=(0, inf)),
    "drift": Parameter("source drift", "$dI/I$", within(0.5)),
    "nonlinearity": Parameter("detector non-linearity", "$a$", within(0.3)),
    # The tiny lower bound keeps the posterior proper for readings without any noise.
    "sigma": Parameter("intensity noise", r"$\sigma_I$", Prior(1e-9, 1, sd=0.05), 0.0, 1e-3, "reading", (0, inf), True),
    "shot_noise": _noise("photon noise at full scale", r"$\sigma_\gamma$", "reading"),
    "flicker": _noise("source flicker", r"$\sigma_F$", ""),
    "angle_jitter": _JITTER,
    "shared_jitter": replace(_JITTER, label="angle error that rows share", symbol=r"$\sigma_\mathrm{shared}$"),
    "student_dof": Parameter(
        "Student-t degrees of freedom", r"$\nu$", Prior(1, 30, sd=8), 0.0, 3.0, "", (0, inf), True
    ),
}

NAMES = tuple(PARAMETERS)
IDEAL = {name: parameter.ideal for name, parameter in PARAMETERS.items()}
RETARDANCES = ("cu_retardance", "pol_retardance")
PLATE_OFFSETS = ("cu_offset", "pol_offset")
OFFSETS = ("cu_polarizer_offset", *PLATE_OFFSETS)

SAMPLE = {
    "sample_axis": Parameter("sample's axis", "", within(radians(100)), start=None, unit="angle"),
    "sample_retardance": Parameter("sample's retardance", "", Prior(-0.3, pi + 0.3), start=None, unit="angle"),
    "sample_diattenuation": Parameter("sample's diattenuation", "", within(1.0), start=None),
}
"""The parameters of a sample between the two units, which are fitted only to recognise one left in the beam."""


def shown_value(name: str, value: float) -> str:
    """Format a parameter's value for a message, in degrees if it is an angle."""
    is_angle = name in PARAMETERS and PARAMETERS[name].is_angle
    return f"{round(degrees(value), 2) + 0.0:g}°" if is_angle else f"{value:.5g}"
