"""The twin as the fit sees it: unknowns chosen to be nearly independent, each with a scale, bounds and a prior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from blochscope.models._twin import HISTORY, Twin
from blochscope.models._validity import Validity

Values = dict[str, float]
WHITENING = tuple(f"whitening_{lag}" for lag in range(1, HISTORY + 1))
LABEL_ONLY = ("error_0", "error_1")
OPTIONAL = ("rabi_y", "tone_detuning", *WHITENING)
"""Held at their usual value unless the data ask for them, since each costs accuracy when it is not needed."""


_LEAST_ERROR = 1e-3
"""Nearer zero, one wrong label has so steep a score that the fit could not leave again."""


@dataclass(frozen=True)
class Unknown:
    """`scale` is about the change that one record could notice. The prior is Gaussian."""

    scale: float
    centre: float = 0.0
    width: float = math.inf
    low: float = -math.inf
    high: float = math.inf


class Unknowns:
    """Priors are wide and come from the records' own time scales, unless a calibration gives better ones.

    `calibrated` maps `kappa`, `chi` and `efficiency` to (value, uncertainty).
    """

    def __init__(self, validity: Validity, calibrated: Mapping[str, tuple[float, float]]) -> None:
        self.spec = spec = validity.spec
        self.duration = spec.bins * spec.dt
        turn, rms = 1 / self.duration, validity.rms
        log_rate = math.log(1 / (2 * math.pi * spec.dt))
        known_errors = spec.readout_errors or (0.01, 0.01)
        self.table = {
            "log_kappa": Unknown(1, log_rate - 1, 2, log_rate - 5, log_rate + 2.5),
            "log_pull": Unknown(1, -0.5, 1.5, -4, 2),  # 2|χ|/κ
            "log_dephasing": Unknown(1, math.log(turn), 3, math.log(turn) - 7, log_rate + 1.5),
            "log_efficiency": Unknown(1, -1.5, 3, -9, 0),
            "rabi": Unknown(turn / 2, 0, 1 / spec.dt),
            "detuning": Unknown(turn / 2, 0, 5 * turn),
            "relaxation": Unknown(2 * turn, 0, 0.3 * turn, 0),
            "pure_dephasing": Unknown(2 * turn, 0, 0.3 * turn, 0),
            **{
                name: Unknown(0.3, max(known_errors[i], _LEAST_ERROR), 0.03, _LEAST_ERROR, 0.45)
                for i, name in enumerate(LABEL_ONLY)
            },
            "log_noise": Unknown(0.1),
            "offset_i": Unknown(0.1 * rms),
            "offset_q": Unknown(0.1 * rms),
            "angle": Unknown(1, 0, 100),
            "rabi_y": Unknown(turn / 2, 0, 5 * turn),
            "tone_detuning": Unknown(1, 0, 0.5, -2, 2),  # in units of κ
            **dict.fromkeys(WHITENING, Unknown(0.1, 0, 3)),
        }
        self._trust(calibrated)
        drive = np.array(spec.rabi or (1.0,))
        level = np.abs(drive).mean()
        self.profile = tuple(drive / level) if np.ptp(drive) > 1e-6 * level else (1.0,)

    def _trust(self, calibrated: Mapping[str, tuple[float, float]]) -> None:
        # A calibration ages, so it is never trusted beyond 5%.
        logs = {
            name: (math.log(abs(value)), max(error / abs(value), 0.05))
            for name, (value, error) in calibrated.items()
        }
        if "kappa" in logs and "chi" in logs:
            logs["pull"] = (
                math.log(2) + logs["chi"][0] - logs["kappa"][0],
                math.hypot(logs["chi"][1], logs["kappa"][1]),
            )
        for name in {"kappa", "pull", "efficiency"} & set(logs):
            old = self.table[f"log_{name}"]
            self.table[f"log_{name}"] = Unknown(old.scale, *logs[name], old.low, old.high)

    def log_prior(self, values: Values) -> float:
        """Up to a constant. The sign of χ is most often that of a transmon below its resonator."""
        squares = sum(((values[name] - u.centre) / u.width) ** 2 for name, u in self.table.items())
        return values["chi_sign"] - squares / 2

    def twin(self, values: Values) -> Twin:
        """Besides the table's unknowns, `values` holds `chi_sign` (±1) and `mirrored` (0 or 1)."""
        kappa = math.exp(values["log_kappa"])
        chi = kappa * math.exp(values["log_pull"]) / 2
        separation = math.sqrt(2 * math.exp(values["log_dephasing"]) / kappa)  # |α_g − α_e|
        return Twin(
            kappa_hz=kappa,
            chi_hz=values["chi_sign"] * chi,
            tone_hz=separation * (kappa**2 / 4 + chi**2) / (2 * chi),
            efficiency=math.exp(values["log_efficiency"]),
            rabi_hz=values["rabi"],
            rabi_y_hz=values["rabi_y"],
            profile=self.profile,
            detuning_hz=values["detuning"],
            tone_detuning_hz=values["tone_detuning"] * kappa,
            relaxation_rate=values["relaxation"],
            pure_dephasing_rate=values["pure_dephasing"],
            readout_errors=(values["error_0"], values["error_1"]),
            pulse_lag=self.spec.pulse_lag,
            noise=math.exp(values["log_noise"]),
            offset=(values["offset_i"], values["offset_q"]),
            angle=values["angle"],
            mirrored=bool(values["mirrored"]),
            whitening=tuple(np.trim_zeros([values[name] for name in WHITENING], "b")),
        )

    def nudged(self, values: Values, name: str) -> tuple[Values, float]:
        """`values` with one unknown moved a little within its bounds, and the move in units of its scale."""
        unknown = self.table[name]
        step = 0.01 if values[name] + 0.01 * unknown.scale <= unknown.high else -0.01
        return {**values, name: values[name] + step * unknown.scale}, step
