"""SeqC and the command table for one HDAWG core. Only numbers enter the source, never a user's text."""

from typing import Any

from blochscope.base import InputError
from blochscope.sequences._waveforms import Track

MAX_TABLE_ENTRIES = 1024


def sequencer_program(track: Track, period: int, *, leads: bool) -> tuple[str, dict[str, Any]]:
    """A core that `leads` has a marker, and sends the start for which both cores wait."""
    if len(track.waves) > MAX_TABLE_ENTRIES:
        raise InputError(
            f"The sequence has {len(track.waves)} different waves; an HDAWG core holds {MAX_TABLE_ENTRIES}."
        )
    lines = []
    for index, wave in enumerate(track.waves):
        length = wave.shape[1]
        i = f"placeholder({length}, true, false)" if leads else f"placeholder({length})"
        lines.append(f"assignWaveIndex(1, {i}, 2, placeholder({length}), {index});")
    lines += ["setTrigger(2);", "waitDigTrigger(1);", "setTrigger(0);"] if leads else ["waitDigTrigger(1);"]
    lines.append("while (true) {")
    for shot in track.shots:
        now = 0
        for start, index in shot:
            if start > now:
                lines.append(f"playZero({start - now});")
            lines.append(f"executeTableEntry({index});")
            now = start + track.waves[index].shape[1]
        lines.append(f"playZero({period - now});")
    lines.append("}")
    entries = [{"index": index, "waveform": {"index": index}} for index in range(len(track.waves))]
    return "\n".join(lines) + "\n", {"header": {"version": "1.2.0"}, "table": entries}
