"""A stand-in for the LabOne data server with one HDAWG8, beneath zhinst-toolkit."""

import fnmatch
import io
import json
import re
import uuid
from typing import Any

import numpy as np
from elftools.elf.elffile import ELFFile

from blochscope.sim._fridge import Fridge
from blochscope.sim._playback import Playback
from blochscope.sim._sequencer import Core

_CORE_NODES = {
    "enable": 0, "single": 0, "ready": 0, "time": 0, "elf/data": "", "commandtable/data": "", "commandtable/status": 0,
    "waveform/descriptors": "{}", "auxtriggers/0/channel": 0, "auxtriggers/0/slope": 0,
    "outputs/0/amplitude": 1.0, "outputs/1/amplitude": 1.0,
    "outputs/0/modulation/mode": 0, "outputs/1/modulation/mode": 0,
}  # fmt: skip
_CHANNEL_NODES = {
    "sigouts/{}/on": 0, "sigouts/{}/range": 0.8, "sigouts/{}/offset": 0.0,
    "triggers/out/{}/source": 0, "triggers/in/{}/level": 0.0,
}  # fmt: skip
_NODES = {
    "features/devtype": "HDAWG8",
    "features/options": "",
    "system/fwrevision": 70000,
    "system/awg/channelgrouping": 1,
    "system/clocks/referenceclock/source": 0,
    "system/clocks/sampleclock/freq": 2.4e9,
    "system/clocks/sampleclock/status": 0,
    **{f"awgs/{core}/{name}": value for core in range(4) for name, value in _CORE_NODES.items()},
    **{name.format(channel): value for channel in range(8) for name, value in _CHANNEL_NODES.items()},
}
_VECTORS = ("elf/data", "commandtable/data", "waveform/descriptors")


class FakeLabOne:
    """The methods of `ziDAQServer` that the toolkit calls.

    The marker output of `trigger_channel` is cabled to the digitizer, and that of the next channel to
    trigger input 1.
    """

    host, port = "localhost", 8004

    def __init__(self, fridge: Fridge, serial: str, trigger_channel: int) -> None:
        self._fridge, self._serial, self._trigger_channel = fridge, serial.lower(), trigger_channel - 1
        self.nodes: dict[str, Any] = dict(_NODES)
        self._cores = [Core() for _ in range(4)]
        self._playing: tuple[object, Playback | None] = (None, None)
        self._uploads = 0

    def connectDevice(self, *_: str) -> None:
        pass

    def listNodesJSON(self, pattern: str, *_: Any, **__: Any) -> str:
        listing = {}
        for name, value in _NODES.items():
            path = f"/{self._serial}/{name}"
            kind = {int: "Integer (64 bit)", float: "Double", str: "String"}[type(value)]
            entry = {
                "Node": path.upper(),
                "Description": name,
                "Properties": "Read, Write, Setting",
                "Unit": "None",
            }
            if fnmatch.fnmatch(path, pattern.lower()):
                listing[path] = {**entry, "Type": "ZIVectorData" if name.endswith(_VECTORS) else kind}
        return json.dumps(listing)

    def _read(self, path: str) -> Any:
        server = {
            "/zi/about/dataserver": "Simulated LabOne Data Server",
            "/zi/devices/connected": self._serial,
            "/zi/devices": json.dumps({self._serial.upper(): {"INTERFACE": "1GbE", "INTERFACES": "1GbE"}}),
        }
        return server[path.lower()] if path.lower() in server else self.nodes[self._local(path)]

    getString = getInt = getDouble = _read

    def get(self, paths: str, **_: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for pattern in paths.split(","):
            local = self._local(pattern)
            for name in [local] if local in self.nodes else fnmatch.filter(self.nodes, local + "*"):
                vector = name.endswith(_VECTORS) or "/waves/" in name
                value = self.nodes[name]
                entry = (
                    [{"timestamp": 0, "vector": value}] if vector else {"timestamp": [0], "value": [value]}
                )
                found[f"/{self._serial}/{name}"] = entry
        return found

    def set(self, path: Any, value: Any = None) -> None:
        for name, item in [(path, value)] if isinstance(path, str) else path:
            self._write(name, item)

    def _write(self, path: str, value: Any) -> Any:
        name = self._local(path)
        match = re.fullmatch(r"awgs/(\d)/(.*)", name)
        if match and match[2].startswith("waveform/waves/"):
            value = np.zeros_like(value) if self._fridge.faults.strike("upload_failure") else np.array(value)
            self._cores[int(match[1])].waves[int(name.rpartition("/")[2])] = value
            self._uploads += 1
        elif name not in self.nodes:
            raise RuntimeError(f"Path {path} not found")
        elif match and match[2] == "elf/data":
            self._load(int(match[1]), bytes(value))
        elif match and match[2] == "commandtable/data":
            self._cores[int(match[1])].table = json.loads(value)["table"]
            self.nodes[f"awgs/{match[1]}/commandtable/status"] = 1
        elif match and match[2] == "enable":
            value = int(bool(value) and self.nodes[f"awgs/{match[1]}/ready"])
        self.nodes[name] = value
        if name.endswith(("/enable", "/on")):
            self._update(restart=name.endswith("/enable"))
        return value

    setVector = syncSetInt = syncSetDouble = syncSetString = _write

    def _local(self, path: str) -> str:
        return path.lower().removeprefix(f"/{self._serial}/")

    def _load(self, core: int, elf: bytes) -> None:
        sections = {section.name: section.data() for section in ELFFile(io.BytesIO(elf)).iter_sections()}
        self._cores[core] = Core(sections[".c"].decode())
        self._uploads += 1
        prefix = f"awgs/{core}/"
        self.nodes = {
            name: value
            for name, value in self.nodes.items()
            if not name.startswith(prefix + "waveform/waves/")
        }
        self.nodes[prefix + "waveform/descriptors"] = sections.get(".waveforms", b"{}").decode()
        self.nodes |= {prefix + "ready": 1, prefix + "enable": 0, prefix + "commandtable/status": 0}

    def _update(self, *, restart: bool) -> None:
        """Both cores wait at trigger input 1, so nothing plays until the cabled marker output has risen."""
        nodes, marked = self.nodes, self._trigger_channel
        running = [core for core in range(4) if nodes[f"awgs/{core}/enable"]]
        started = (
            marked // 2 in running
            and self._cores[marked // 2].sends_start
            and nodes[f"triggers/out/{marked + 1}/source"] == 1
        )
        if not started or nodes["system/awg/channelgrouping"]:
            return self._fridge.play(None)
        if any(
            nodes["system/clocks/sampleclock/freq"] / 2 ** nodes[f"awgs/{core}/time"] != 1e9
            for core in running
        ):
            raise RuntimeError("the simulator plays at 1 GS/s only")
        outputs = {
            channel: (nodes[f"sigouts/{channel}/range"], nodes[f"sigouts/{channel}/offset"])
            for channel in range(8)
            if nodes[f"sigouts/{channel}/on"] and channel // 2 in running
        }
        if not outputs and not restart and self._playing[1]:  # Spare the work of a cycle that nobody hears.
            return self._fridge.play(
                Playback({}, self._playing[1].triggers, self._playing[1].length), restart=False
            )
        key = (self._uploads, outputs, nodes[f"triggers/out/{marked}/source"])
        if key != self._playing[0]:
            channels = {c + 1: self._cores[c // 2].channel(c % 2, *output) for c, output in outputs.items()}
            triggers, length = self._cores[marked // 2].marker_edges(
                nodes[f"triggers/out/{marked}/source"] - 4
            )
            self._playing = (key, Playback(channels, triggers, length))
        return self._fridge.play(self._playing[1], restart=restart)


def fake_serial() -> str:
    """A serial number that no other simulated HDAWG has."""
    return f"dev{uuid.uuid4().int % 10**9}"
