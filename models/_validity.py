"""What a model is valid for, and how a run compares with that."""

import numpy as np

from blochscope.base._settings import Settings
from blochscope.base._states import PREPARATIONS, PREPARED_BLOCH
from blochscope.base._units import format_quantity
from blochscope.records import Records, RecordSpec


class Validity(Settings):
    """The kind of records that a model was made for."""

    spec: RecordSpec
    mean: tuple[float, float]
    """Of I and Q."""
    rms: float
    """Of one quadrature about its mean."""
    preparations: tuple[str, ...] = PREPARATIONS
    extrapolates: bool = True
    """Whether it holds for records longer than `spec.bins`."""

    def differences(self, records: Records) -> tuple[list[str], list[str]]:
        """What makes an answer on such records meaningless, and what makes it doubtful."""
        fatal, doubtful = spec_differences(self.spec, records.spec)
        if records.spec.bins > self.spec.bins and not self.extrapolates:
            doubtful.append(
                f"the run's records are longer than the {self.spec.bins} bins that the model has seen"
            )
        known = {tuple(PREPARED_BLOCH[PREPARATIONS.index(name)]) for name in self.preparations}
        unseen = [
            PREPARATIONS[i] for i in np.unique(records.preparation) if tuple(PREPARED_BLOCH[i]) not in known
        ]
        if unseen:
            fatal.append(f"the model has never seen the preparation {', '.join(unseen)}")
        samples = records.iq[np.isfinite(records.iq[..., 0])].astype(np.float64)
        if len(samples) >= 200:
            margin = 4 / np.sqrt(len(samples))
            ratio = np.sqrt(samples.var(axis=0).mean()) / self.rms
            if not 1 / (1.08 + margin) < ratio < 1.08 + margin:
                (doubtful if 0.5 < ratio < 2 else fatal).append(
                    f"the run's noise is {ratio:.3g} times the model's"
                )
            shift = np.linalg.norm(samples.mean(axis=0) - self.mean) / self.rms
            if shift > 0.2 + margin:
                (doubtful if shift < 2 else fatal).append(
                    f"the run's offset differs by {shift:.2g} of the noise"
                )
        return fatal, doubtful


def spec_differences(made_for: RecordSpec, given: RecordSpec) -> tuple[list[str], list[str]]:
    """The fatal and the doubtful differences in bin width, filter, phase and drive."""
    fatal, doubtful = [], []
    if not np.isclose(made_for.dt, given.dt, rtol=1e-3, atol=0):
        fatal.append(
            f"the bins are {format_quantity(given.dt, 's')} wide, not {format_quantity(made_for.dt, 's')}"
        )
    if given.cutoff != made_for.cutoff and {given.filter, made_for.filter} != {"none", "unknown"}:
        now, then = (
            format_quantity(spec.cutoff, "Hz") if spec.cutoff else "none" for spec in (given, made_for)
        )
        doubtful.append(f"the filter's cutoff is {now}, not {then}")
    if made_for.phase is not None and given.phase is not None:
        turn = float(np.angle(np.exp(1j * (given.phase - made_for.phase))))
        if abs(turn) > 0.1:
            (doubtful if abs(turn) < 1 else fatal).append(f"I and Q are turned by {turn:+.2f} rad")
    if made_for.rabi and given.rabi and np.isclose(made_for.dt, given.dt, rtol=1e-3, atol=0):
        shared = min(len(made_for.rabi), len(given.rabi))
        excess = np.subtract(given.rabi[:shared], made_for.rabi[:shared])
        angle = np.abs(np.cumsum(excess)).max() * 2 * np.pi * given.dt
        if angle > 0.05:
            message = f"the drive differs, by up to {angle:.2g} rad of rotation within a record"
            (doubtful if angle < 1 else fatal).append(message)
    return fatal, doubtful
