"""From nothing to a learnt model in the watching window, with QuTiP standing in for another lab's controller.

    python examples/foreign_controller.py RUN

It needs `pip install qutip`. All that touches blochscope is in `feed_run`; the rest is the pretended lab.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import qutip

from blochscope.lab import Feed

# A qubit behind a fast resonator, read through a phase-sensitive amplifier. Times are in µs.
RABI, DEPHASING, EFFICIENCY = 2 * np.pi * 0.8, 1.5, 0.5
BIN, STEPS, LONGEST = 0.06, 3, 40
GAIN, OFFSET = 120.0, -35.0
CLOUDS, SPREAD = np.array([310 - 40j, 90 + 150j]), 45.0
"""The readout's points of g and e, and their standard deviation, in the controller's own units."""
THERMAL = 0.03


def read_out(level: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A raw point for each shot that is in `level`."""
    return CLOUDS[level] + SPREAD * (rng.normal(size=len(level)) + 1j * rng.normal(size=len(level)))


def monitor(level: int, bins: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Records (shot, bin), and the true Bloch vectors (shot, time, axis), of a qubit that starts in `level`."""
    # dρ = −i[H, ρ] dt + (Γ/2) D[σz]ρ dt + √(ηΓ/2) H[σz]ρ dW, with H = −(Ω/2) σx
    jump = np.sqrt(DEPHASING / 2) * qutip.sigmaz()
    result = qutip.smesolve(
        -RABI / 2 * qutip.sigmax(),
        qutip.fock_dm(2, level),
        np.arange(STEPS * bins + 1) * BIN / STEPS,
        c_ops=[np.sqrt(1 - EFFICIENCY) * jump],
        sc_ops=[np.sqrt(EFFICIENCY) * jump],
        e_ops=[qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()],
        ntraj=count,
        seeds=int(rng.integers(2**31)),
        options={
            "dt": BIN / STEPS,
            "store_measurement": "start",
            "keep_runs_results": True,
            "progress_bar": "",
        },
    )
    current = np.real(result.measurement).reshape(count, bins, STEPS).mean(axis=2)
    records = np.round(GAIN * np.sqrt(BIN) * current + OFFSET).astype(np.int16)
    return records, np.real(result.runs_expect).transpose(1, 2, 0)[:, ::STEPS]


def controller(shots: int, rng: np.random.Generator, size: int = 100) -> Iterator[dict[str, Any]]:
    """Batches of one duration each, as a controller's loop yields them."""
    for number in range(-(-shots // size)):
        bins, hot = LONGEST - 4 * (number % 10), max(rng.binomial(size, THERMAL), 1)
        parts = [monitor(level, bins, count, rng) for level, count in enumerate((size - hot, hot))]
        records, bloch = map(np.concatenate, zip(*parts, strict=True))
        axis = rng.integers(3, size=size)
        ended_in_e = rng.random(size) > (1 + bloch[np.arange(size), -1, axis]) / 2
        yield {
            "i": records,
            "axis": axis,
            "herald": read_out(np.repeat([0, 1], (size - hot, hot)), rng),
            "readout": read_out(ended_in_e.astype(int), rng),
        }


def reference_shots(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The readout of a qubit prepared in g, and in e."""
    return {name: read_out(np.full(2000, level), rng) for level, name in enumerate("ge")}


def feed_run(run: str, batches: Iterable[dict[str, Any]], reference: dict[str, np.ndarray]) -> None:
    """The lines that a lab adds to its own loop."""
    with Feed(run, dt="60 ns", preparation="g", reference=reference) as feed:
        for batch in batches:
            feed.add(batch)
    print(f"{feed.shots:,} shots are in {run}, and {feed.progress.kept:,} passed the herald.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", help="The new run's folder.")
    parser.add_argument("--shots", type=int, default=8000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-window", action="store_true", help="Leave `blochscope watch` to you.")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    command = [sys.executable, "-m", "blochscope.app", "watch", options.run, "--learn"]
    window = None if options.no_window else subprocess.Popen(command)
    feed_run(options.run, controller(options.shots, rng), reference_shots(rng))
    if window:
        window.wait()


if __name__ == "__main__":
    main()
