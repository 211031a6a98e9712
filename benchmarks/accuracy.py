"""The distance of each method to the optimum."""

import numpy as np

from benchmarks.devices import SPEC, distance, paper_twin, probes, random_twin, rms
from benchmarks.workshop import Lines, Workshop, as_filter, heading
from blochscope.calibration import calibrate_readout
from blochscope.models import exact_filter

LARGE, SMALL = 283_000, 28_000
DEVICES = range(101, 109)


def main_rows(shop: Workshop) -> Lines:
    """The paper's device at 2Ω/κ = 1.4, with nothing known of it or of the chain."""
    yield from heading("Method", "Records", "Distance (each seed)", "Mean", "Target", "Longest time (s)")
    rows = (
        ("resonator", LARGE, 3, 0.006),
        ("resonator", SMALL, 3, 0.016),
        ("lstm-twin", SMALL, 3, 0.02),
        ("lstm", LARGE, 1, 0.03),
    )
    for method, count, seeds, target in rows:
        found = []
        for seed in range(seeds):
            twin = paper_twin(1.4, seed)
            model, seconds = shop.trained(shop.simulated("paper-1.4", twin, count, seed), method)
            found.append((distance(model, twin), seconds))
        distances, times = np.array(found).T
        each = ", ".join(f"{value:.4f}" for value in distances)
        yield f"`{method}`", f"{count:,}", each, f"{distances.mean():.4f}", target, f"{times.max():.0f}"
    twin = paper_twin(1.4)
    optimum = exact_filter(twin, SPEC).predict(probes(twin))
    yield f"\nThe ensemble mean is {rms(optimum - optimum.mean(axis=0)):.3f} from the optimum."


def paper_recipe(shop: Workshop) -> Lines:
    """The baseline for the row of `lstm`."""
    twin = paper_twin(1.4)
    model, seconds = shop.trained(shop.simulated("paper-1.4", twin, LARGE), "lstm", recipe="paper")
    yield f"`lstm --recipe paper` on {LARGE:,} records: {distance(model, twin):.4f} in {seconds:.0f} s."


def random_devices(shop: Workshop) -> Lines:
    """Both twin methods, on devices drawn at random."""
    yield from heading(
        "Seed",
        "2Ω/κ",
        "2χ/κ",
        "η",
        "`resonator`, 28,000",
        "`lstm-twin`, 28,000",
        "`resonator`, 283,000",
        "Says it fits",
        "Time of the last two (s)",
    )
    table = []
    for seed in DEVICES:
        twin = random_twin(seed)
        network, teaching = shop.trained(shop.simulated("random", twin, SMALL, seed), "lstm-twin")
        large, fitting = shop.trained(shop.simulated("random", twin, LARGE, seed), "resonator")
        models = [as_filter(network, "resonator"), network, large]
        table.append([distance(model, twin) for model in models])
        device = (2 * twin.rabi_hz / twin.kappa_hz, 2 * twin.chi_hz / twin.kappa_hz, twin.efficiency)
        fits = "yes" if all(model.card.report["fits"] for model in models) else "no"
        yield (
            seed,
            *(f"{value:.2f}" for value in device),
            *(f"{value:.4f}" for value in table[-1]),
            fits,
            f"{teaching:.0f}, {fitting:.0f}",
        )
    for name, reduce in (("Mean", np.mean), ("Worst", np.max)):
        yield name, "", "", "", *(f"{value:.4f}" for value in reduce(table, axis=0)), "", ""


def reference_data(shop: Workshop) -> Lines:
    """Records from another simulator, and measured readout shots."""
    if not (shop.data / "records").exists():
        yield f"Skipped: {shop.data} holds no reference data."
        return
    runs = {name: shop.imported(shop.data / "records" / f"{name}.h5") for name in ("train", "probe")}
    records, optimum = runs["probe"].load(), np.load(shop.data / "records" / "probe_optimum.npy")
    records = records[records.length == optimum.shape[1]]
    network = shop.trained(runs["train"], "lstm-twin")[0]
    models = [as_filter(network, "resonator"), network, shop.trained(runs["train"], "lstm")[0]]
    models += [as_filter(network, method) for method in ("bayes", "bayes-numerics", "bayes-analytics")]
    yield from heading("Method", "Distance")
    for model in models:
        yield (
            f"`{model.card.method}`",
            f"{np.sqrt(np.mean((model.predict(records)[:, 1:] - optimum) ** 2)):.4f}",
        )
    found = calibrate_readout(shop.data / "readout" / "data_three_state_calibration.npy")
    yield "\nReadout fidelity: {assignment_fidelity:.4f} for g, e, f; {two_level_fidelity:.4f} for g, e.".format(
        **found
    )
