"""Lists the public names, arguments and flags of the blochscope that is imported.

A release's listing is made once, from that release: `python tests/public_interface.py > tests/released/0.1.0.json`.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import textwrap
from pathlib import PurePath

import typer
from pydantic import BaseModel

PACKAGES = "acquisition analysis app base calibration drivers lab models records sequences sim".split()  # noqa: SIM905


def plain(value):
    if isinstance(value, BaseModel):
        return {name: plain(item) for name, item in value}
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, PurePath):
        return value.as_posix()
    if value is None or isinstance(value, str | int | float):
        return value
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def arguments(function):
    """Each as [name, kind], or as [name, kind, default]."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [plain(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def constructor(kind):
    if not issubclass(kind, BaseModel):
        return arguments(kind) if inspect.isfunction(kind.__init__) else []
    return [
        [
            name,
            "keyword_only",
            *([] if f.is_required() else [plain(f.get_default(call_default_factory=True))]),
        ]
        for name, f in kind.model_fields.items()
    ]


def attributes(kind):
    """Those of the class itself, its fields, and whatever its methods set on `self`."""
    names = {*vars(kind), *inspect.get_annotations(kind)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind)))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names |= {node.attr} if getattr(node.value, "id", "") == "self" else set()
    special = {"__call__", "__enter__", "__getitem__", "__iter__", "__len__"}
    return {name for name in names if not name.startswith(("_", "model_")) or name in special}


def describe_class(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("blochscope")]
    bases = [base.__name__ for base in kind.__mro__[1:]] if issubclass(kind, Exception) else []
    found = {name: {"arguments": constructor(kind), "bases": bases}}
    for member in sorted(set().union(*map(attributes, ours))):
        value = getattr(kind, member, None)
        found[f"{name}.{member}"] = {"arguments": arguments(value)} if inspect.isroutine(value) else {}
    return found


def library():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"blochscope.{package}")
        for name in module.__all__:
            value, dotted = getattr(module, name), f"{package}.{name}"
            if inspect.isclass(value):
                found |= describe_class(dotted, value)
            elif callable(value):
                found[dotted] = {"arguments": arguments(value)}
            else:
                found[dotted] = {"value": plain(value)}
    return found


def command_line():
    """In the same form: an option is a keyword, and one that takes a value is marked by `=`."""
    from blochscope.app._cli import cli

    group, found = typer.main.get_command(cli), {}
    for name, command in {"": group, **group.commands}.items():
        listed, positions = [], 0
        for p in command.params:
            default = [] if p.required else [plain(p.default)]
            if p.param_type_name == "argument":
                positions += 1
                listed.append(
                    [
                        f"argument {positions}",
                        "var_positional" if p.nargs < 0 else "positional_only",
                        *default,
                    ]
                )
            else:
                flags = (*p.opts, *p.secondary_opts)
                listed += [[flag + "=" * (not p.is_flag), "keyword_only", *default] for flag in flags]
        found[f"blochscope {name}".strip()] = {"arguments": listed}
    return found


def listing():
    return library() | command_line()


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in listing().items())
    print("{\n" + ",\n".join(rows) + "\n}")
