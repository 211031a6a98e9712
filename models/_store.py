"""A model as a folder: `model.json`, and for a network `network.onnx`. Neither can hold code."""

import zlib
from pathlib import Path

from blochscope.base import InputError
from blochscope.base._files import encode_document, read_document, require_unused_folder, write_atomically
from blochscope.base._settings import suggestion
from blochscope.models._bayes import BayesianFilter
from blochscope.models._estimator import Estimator, ModelCard
from blochscope.models._lstm import LstmEstimator
from blochscope.models._resonator import ResonatorFilter

MODEL_VERSION = 1
MAX_NETWORK_BYTES = 100_000_000
FILTERS: dict[str, type[Estimator]] = {
    "resonator": ResonatorFilter,
    **dict.fromkeys(("bayes", "bayes-numerics", "bayes-analytics"), BayesianFilter),
}
"""The methods that need nothing but a fitted twin."""
METHODS = ("lstm", "lstm-twin", *FILTERS)


def save_model(model: Estimator, out: str | Path) -> Path:
    """Write a new model folder. `model.json` comes last, so a folder that has it is whole."""
    out = Path(out)
    require_unused_folder(out)
    out.mkdir(parents=True, exist_ok=True)
    content = model.card.to_dict()
    if isinstance(model, LstmEstimator):
        write_atomically(out / "network.onnx", model.network)
        content["network_checksum"] = zlib.crc32(model.network)
    write_atomically(out / "model.json", encode_document("model", MODEL_VERSION, content))
    return out


def load_model(model: str | Path | Estimator) -> Estimator:
    """Open a model folder, or a file in one. An `Estimator` is returned as it is."""
    if isinstance(model, Estimator):
        return model
    path = Path(model)
    folder = path.parent if path.is_file() and path.name in ("model.json", "network.onnx") else path
    content = read_document(folder / "model.json", "model", MODEL_VERSION)
    checksum = content.pop("network_checksum", None)
    card = ModelCard.from_dict(content, str(folder / "model.json"))
    if card.method not in METHODS:
        raise InputError(
            f"{folder} has the unknown method {card.method!r}; {suggestion(card.method, METHODS)}"
        )
    if card.method in FILTERS:
        if card.twin is None:
            raise InputError(f"{folder / 'model.json'} is damaged: it has no twin.")
        return FILTERS[card.method](card)
    try:
        with (folder / "network.onnx").open("rb") as file:
            network = file.read(MAX_NETWORK_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {folder / 'network.onnx'}: {error.strerror}.") from error
    if len(network) > MAX_NETWORK_BYTES or zlib.crc32(network) != checksum:
        raise InputError(
            f"{folder / 'network.onnx'} is damaged, or is not the network that was saved with this model."
        )
    return LstmEstimator(card, network)
