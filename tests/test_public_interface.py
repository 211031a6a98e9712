"""A program written against a release keeps working: its names, arguments, flags and defaults all stand."""

import json
from pathlib import Path

import pytest
from public_interface import arguments, listing

RELEASES = sorted(Path(__file__).with_name("released").glob("*.json"))
POSITIONAL = ("positional_only", "positional_or_keyword", "var_positional")


@pytest.fixture
def _seeded_fridge():
    """In place of the shared fixture, which would hide the arguments of `Fridge`."""


def holds(then, now):
    """Whether a value is as it was. A table may gain entries, and a file format's version may rise."""
    if isinstance(then, dict) and isinstance(now, dict):
        return all(name == "version" or (name in now and holds(then[name], now[name])) for name in then)
    return then == now


def broken_calls(then, now):
    places = [argument for argument in now if argument[1] in POSITIONAL]
    by_name, matched = {argument[0]: argument for argument in now}, []
    for place, (name, kind, *default) in enumerate(
        argument for argument in then if argument[1] in POSITIONAL
    ):
        found = places[place] if place < len(places) else None
        if not found or (kind != "positional_only" and found[1] != kind):
            yield f"{name} is no longer argument {place + 1}"
        elif kind == "positional_or_keyword" and found[0] != name:
            yield f"argument {place + 1} was {name} and is {found[0]}"
        else:
            matched.append((found, default))
    for name, kind, *default in then:
        if kind == "var_keyword" and not any(argument[1] == kind for argument in now):
            yield f"**{name} is gone"
        elif kind == "keyword_only" and name not in by_name:
            yield f"{name} is gone"
        elif kind == "keyword_only":
            matched.append((by_name[name], default))
    for (name, _, *default), old in matched:
        if old and not (default and holds({name: old[0]}, {name: default[0]})):
            yield f"the default of {name} was {old[0]!r}, and is {default[0] if default else 'gone'!r}"
    for argument in now:
        if len(argument) == 2 and "var_" not in argument[1] and not any(argument is m for m, _ in matched):
            yield f"{argument[0]} is newly required"


def breaks(then, now):
    for name, entry in then.items():
        if name not in now or not entry.keys() <= now[name].keys():
            yield f"{name} is gone"
            continue
        today = now[name]
        for problem in broken_calls(entry["arguments"], today["arguments"]) if "arguments" in entry else ():
            yield f"{name}: {problem}"
        for base in set(entry.get("bases", ())) - set(today.get("bases", ())):
            yield f"{name} is no longer a {base}"
        if "value" in entry:
            was, value = entry["value"], today["value"]
            if not (all(item in value for item in was) if isinstance(was, list) else holds(was, value)):
                yield f"{name} has another value"


def test_all_that_was_released_is_still_accepted():
    today = json.loads(json.dumps(listing()))
    assert RELEASES
    assert [problem for path in RELEASES for problem in breaks(json.loads(path.read_bytes()), today)] == []


@pytest.mark.parametrize(
    ("later", "named"),
    [
        (lambda run, out=1, fresh=0, *, seed=2, more=3: 0, None),
        (lambda run, out=1, seed=2: 0, None),
        (lambda run, fresh=0, out=1, *, seed=2: 0, "argument 2 was out and is fresh"),
        (lambda run, *, out=1, seed=2: 0, "out is no longer argument 2"),
        (lambda run, out=1: 0, "seed is gone"),
        (lambda run, out=1, *, seed=3: 0, "the default of seed was 2, and is 3"),
        (lambda run, out, *, seed=2: 0, "the default of out was 1, and is 'gone'"),
        (lambda run, out=1, *, seed=2, more: 0, "more is newly required"),
    ],
)
def test_each_kind_of_break_is_noticed(later, named):
    problems = broken_calls(arguments(lambda run, out=1, *, seed=2: 0), arguments(later))
    assert next(problems, None) == named
