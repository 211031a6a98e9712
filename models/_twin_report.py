"""What a fit of the twin tells the user: its parameters with their uncertainties, and its doubts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blochscope.models._climb import Climber
from blochscope.models._lindblad import MAX_LEVELS, levels_needed
from blochscope.models._misfit import MISFIT_SIGMAS
from blochscope.models._twin import Twin
from blochscope.models._unknowns import Unknowns, Values

_POSITIVE = ("kappa_hz", "chi_hz", "tone_hz", "photons", "dephasing_hz", "efficiency")


def report_fit(
    climber: Climber, values: Values, covariance: NDArray[np.floating], tests: dict[str, float]
) -> dict[str, Any]:
    """The `parameters`, whether the twin `fits`, and `warnings`. `tests` are those of `misfit`."""
    unknowns = climber.unknowns
    central = _reported(unknowns.twin(values))
    nudges = (unknowns.nudged(values, name) for name in climber.free)
    moved = [(np.array(list(_reported(unknowns.twin(nudged)).values())), step) for nudged, step in nudges]
    slopes = np.array([(there - list(central.values())) / step for there, step in moved])
    errors = np.sqrt(np.einsum("ik,ij,jk->k", slopes, covariance, slopes))
    parameters = {}
    for (name, value), error in zip(central.items(), errors.tolist(), strict=True):
        if error > 0:
            limit = 0.25 * abs(value) if name in _POSITIVE else _prior_width(unknowns, name) / 2
            parameters[name] = {"value": value, "uncertainty": error, "determined": error < limit}
    if "rabi_y" not in climber.free:
        value, error = climber.bounded["rabi_y"]
        parameters["rabi_y_hz"] = {
            "value": value,
            "uncertainty": error,
            "determined": True,
            "used": False,
        }
    parameters["angle_rad"]["value"] = float(np.angle(np.exp(1j * central["angle_rad"])))
    warnings = [
        f"The twin does not describe {name} ({sigma:.0f} σ off): the device does something that it lacks,"
        " or the fit is in a wrong minimum. Compare with `--method lstm`."
        for name, sigma in tests.items()
        if not sigma < MISFIT_SIGMAS
    ]
    fits = not warnings
    if levels_needed(unknowns.twin(values), unknowns.spec.dt, unknowns.spec.bins, 5e-3) == MAX_LEVELS:
        warnings.append(
            f"The tone is too strong for the {MAX_LEVELS} resonator levels that the filter can hold."
        )
    if loose := [name for name, entry in parameters.items() if not entry["determined"]]:
        warnings.append(f"The data cannot fix {', '.join(loose)}; the prior bears on those values.")
    return {"parameters": parameters, "misfit_sigmas": tests, "fits": fits, "warnings": warnings}


def _prior_width(unknowns: Unknowns, name: str) -> float:
    if name == "angle_rad":
        return 1.0
    unknown = unknowns.table.get(name.removesuffix("_rate").removeprefix("readout_"))
    return unknown.width if unknown else np.inf


def _reported(twin: Twin) -> dict[str, float]:
    rates = (
        "rabi_hz",
        "rabi_y_hz",
        "detuning_hz",
        "tone_detuning_hz",
        "relaxation_rate",
        "pure_dephasing_rate",
    )
    return {
        **{name: getattr(twin, name) for name in (*_POSITIVE, *rates, "noise")},
        # The data fix these two better than their parts.
        "total_dephasing_hz": twin.dephasing_hz
        + (twin.pure_dephasing_rate + twin.relaxation_rate / 2) / (2 * np.pi),
        "measurement_rate_hz": twin.efficiency * twin.dephasing_hz,
        "readout_error_0": twin.readout_errors[0],
        "readout_error_1": twin.readout_errors[1],
        "offset_i": twin.offset[0],
        "offset_q": twin.offset[1],
        "angle_rad": twin.angle,
    }
