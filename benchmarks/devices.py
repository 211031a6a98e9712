"""Simulated devices and their records, and the distance of an estimator to the optimum."""

import numpy as np

from blochscope.models import Estimator, Twin, exact_filter
from blochscope.records import Records, RecordSpec
from blochscope.sim import simulate_records

SPEC = RecordSpec(dt=40e-9, bins=200, lead=2, filter="unknown", unit="ADC")
"""As an imported file has it: nothing is said of the filter, the drive or the readout's errors."""
PROBES = 1000


def with_unknown_chain(twin: Twin, seed: int) -> Twin:
    """Any gain, offset, angle and sideband, and the paper's readout errors."""
    rng = np.random.default_rng([seed, 1])
    noise = 10 ** rng.uniform(-3, 3)
    chain = {"noise": noise, "offset": tuple(rng.normal(0, noise, 2)), "angle": rng.uniform(-np.pi, np.pi)}
    return twin.changed({**chain, "mirrored": bool(rng.integers(2)), "readout_errors": (0.005, 0.016)})


def paper_twin(ratio: float, seed: int = 0) -> Twin:
    """The paper's device at 2Ω/κ = `ratio`."""
    return with_unknown_chain(Twin(rabi_hz=ratio * Twin().kappa_hz / 2), seed)


def random_twin(seed: int) -> Twin:
    """κ, χ, ε and η within a factor of two of the paper's, and 2Ω/κ from 0.2 to 2."""
    rng, paper = np.random.default_rng(seed), Twin()
    names = ("kappa_hz", "chi_hz", "tone_hz", "efficiency")
    drawn = {name: getattr(paper, name) * 2 ** rng.uniform(-1, 1) for name in names}
    return with_unknown_chain(Twin(**drawn, rabi_hz=rng.uniform(0.2, 2) * drawn["kappa_hz"] / 2), seed)


def modulated_twin(seed: int = 0) -> Twin:
    """Ω/2π swings by 0.6 MHz about 0.8 MHz, with a period of 1.8 µs."""
    middles = SPEC.time[1:] - SPEC.dt / 2
    profile = 1 + 0.75 * np.sin(2 * np.pi * middles / 1.8e-6)
    return with_unknown_chain(Twin(rabi_hz=0.8e6, profile=tuple(profile)), seed)


def probes(twin: Twin, spec: RecordSpec = SPEC) -> Records:
    """Fresh records of the full length."""
    return next(simulate_records(twin, spec, PROBES, seed=999, lengths=[spec.bins]))


def rms(difference: np.ndarray) -> float:
    """Over records, times after t = 0, and x, y, z."""
    return float(np.sqrt(np.nanmean(difference[:, 1:] ** 2)))


def distance(model: Estimator, twin: Twin) -> float:
    """To the exact filter of the true twin."""
    records = probes(twin, model.card.validity.spec)
    return rms(model.predict(records) - exact_filter(twin, records.spec).predict(records))
