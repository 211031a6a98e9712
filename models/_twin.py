"""The numbers that describe a measured qubit: device, drive, readout and detection chain."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from blochscope.base._settings import Settings

HISTORY = 4
"""Past bins that the undoing of a filter may use."""

_Error = Annotated[float, Field(ge=0, le=0.5)]


class Twin(Settings):
    """A qubit and its resonator, in the frames of the drive and of the measurement tone:

        H = χ a†a σz + Δ a†a + ε (a + a†) − (δ/2) σz − p(t) (Ω σx + Ω_y σy) / 2

    The resonator leaks √κ a, of which a fraction η is detected in two quadratures. Names ending in
    `_hz` are angular rates divided by 2π. The defaults are the undriven device of Koolstra et al.
    """

    kappa_hz: float = Field(default=1.56e6, gt=0)
    chi_hz: float = 0.47e6
    tone_hz: float = Field(default=0.43e6, ge=0)
    """ε."""
    efficiency: float = Field(default=0.188, ge=0, le=1)
    rabi_hz: float = 0.0
    rabi_y_hz: float = 0.0
    profile: tuple[float, ...] = Field(default=(1.0,), min_length=1)
    """p(t) in each bin; the last value holds from then on."""
    detuning_hz: float = 0.0
    """The Stark-shifted qubit frequency less that of the drive: δ/2π = `stark_shift_hz` + this."""
    tone_detuning_hz: float = 0.0
    """Δ: the midpoint of the two resonances less the frequency of the tone."""
    relaxation_rate: float = Field(default=0.0, ge=0)
    """1/T1 in 1/s."""
    pure_dephasing_rate: float = Field(default=0.0, ge=0)
    """1/T2 − 1/(2 T1) in 1/s, without the tone."""
    readout_errors: tuple[_Error, _Error] = (0.0, 0.0)
    """P(1|0) and P(0|1)."""
    pulse_lag: float = Field(default=0.0, ge=0)
    """Undriven time between each of the two pulses, taken as instant, and the drive, in s."""
    noise: float = Field(default=1.0, gt=0)
    """RMS of each quadrature of a bin once the filter is undone, in the record's unit. It fixes the gain."""
    offset: tuple[float, float] = (0.0, 0.0)
    """The record when the resonator holds `reference_field`."""
    angle: float = 0.0
    """The direction in the record's I/Q plane of a real resonator field, in rad."""
    mirrored: bool = False
    """Whether the record shows the complex conjugate of the field, as one of the two sidebands does."""
    whitening: tuple[float, ...] = Field(default=(), max_length=HISTORY)
    """a_j such that r[k] − Σ a_j r[k − j] has white noise."""

    @property
    def fields(self) -> tuple[complex, complex]:
        """The steady resonator amplitudes with the qubit held in g and in e."""
        ground, excited = (
            -1j * self.tone_hz / (self.kappa_hz / 2 + 1j * (self.tone_detuning_hz + sign * self.chi_hz))
            for sign in (1, -1)
        )
        return ground, excited

    @property
    def reference_field(self) -> complex:
        """Near the mean field under this drive, so that few Fock levels about it are enough."""
        half = self.kappa_hz / 2
        pull = self.chi_hz**2 * half / (half**2 + self.rabi_hz**2)
        return -1j * self.tone_hz / (half + 1j * self.tone_detuning_hz + pull)

    @property
    def photons(self) -> float:
        """n̄ without a drive."""
        return sum(abs(field) ** 2 for field in self.fields) / 2

    @property
    def stark_shift_hz(self) -> float:
        """How far the tone lowers the frequency of the qubit's coherence: 2χ Re(α_g α_e*)."""
        ground, excited = self.fields
        return 2 * self.chi_hz * (ground * excited.conjugate()).real

    @property
    def dephasing_hz(self) -> float:
        """Γd/2π = (κ/2) |α_g − α_e|² that the tone causes without a drive."""
        ground, excited = self.fields
        return self.kappa_hz / 2 * abs(ground - excited) ** 2

    def strength(self, dt: float) -> float:
        """√(η κ dt): a unit field in one bin, against complex noise of unit variance."""
        return math.sqrt(self.efficiency * 2 * math.pi * self.kappa_hz * dt)

    def chain(self) -> NDArray[np.float64]:
        """The 2×2 matrix from a signal in units of its complex noise to the whitened (I, Q)."""
        cos, sin, flip = math.cos(self.angle), math.sin(self.angle), -1 if self.mirrored else 1
        return math.sqrt(2) * self.noise * np.array([[cos, -sin * flip], [sin, cos * flip]])
