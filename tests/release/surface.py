"""The names that a checkout offers to programs. Run as a script with that checkout on the path, it prints them."""

import dataclasses
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import typer.main

MODULES = {
    "semastream_models": None,
    "semastream_models.simulate": None,
    "semastream_models.learner": ["Learner", "Predictions"],
    "semastream_models.formula": ["Formula"],
    "semastream_models.errors": ["FormulaError", "ModelError"],
    "semastream.precompile": [],
    "semastream_models.adapters.river": ["MixedClassifier", "MixedRegressor"],
    "semastream_models.adapters.sklearn": ["MixedClassifier", "MixedRegressor"],
}
_INTERNAL = {"Learner.of", "Learner.rows", "Learner.update"}
"""Undocumented, and their arguments were the service's own types."""


def surface(checkout):
    from semastream_models.simulate import SCENARIOS

    return {
        "commands": _commands(),
        "settings": _settings(checkout),
        "modules": {name: _exports(importlib.import_module(name), names) for name, names in MODULES.items()},
        "scenarios": {name: _scenario(make(individuals=5, seed=1)) for name, make in SCENARIOS.items()},
    }


def _commands():
    from semastream.cli.app import app

    return {
        name: {
            "arguments": sum(each.required for each in command.params),
            "flags": {flag: True for each in command.params for flag in each.opts if flag.startswith("-")},
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def _settings(checkout):
    """The keys in the manual's tables of settings, which tests/test_manual.py holds to the code."""
    manual = "\n".join(page.read_text(encoding="utf-8") for page in sorted((checkout / "docs").glob("*.md")))
    tables = re.findall(r"^\| Setting \| Default \|.*?\n(?!\|)", manual, re.MULTILINE | re.DOTALL)
    return dict.fromkeys(re.findall(r"^\| `([\w.]+)` \|", "".join(tables), re.MULTILINE), True)


def _exports(module, names):
    return {name: _describe(name, getattr(module, name)) for name in (module.__all__ if names is None else names)}


def _describe(name, value):
    if not inspect.isclass(value):
        return _parameters(value) if callable(value) else {}
    if issubclass(value, Exception):
        return {"bases": {base.__name__: True for base in value.__mro__}}
    if issubclass(value, tuple):
        return {"fields": list(value._fields)}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    members = [member for member in dir(value) if member[0] != "_" and f"{name}.{member}" not in _INTERNAL]
    members = [member for member in members if not _borrowed(value, member)]
    described = {member: _describe(member, getattr(value, member, None)) for member in [*fields, *members]}
    return described if name == "Formula" else described | {"__init__": _parameters(value)}  # a formula is parsed


def _borrowed(kind, member):
    """Whether an adapter has the member from scikit-learn or River, whose own releases may change it."""
    return not any(member in vars(base) for base in kind.__mro__ if base.__module__.startswith("semastream"))


def _parameters(function):
    """Each parameter's place and default, and how many a caller must give."""
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {"required": sum(each.default is each.empty for each in named)} | {
        each.name: ({} if each.kind is each.KEYWORD_ONLY else {"place": place})
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for place, each in enumerate(named)
    }


def _scenario(scenario):
    events = {name: column.tolist() for name, column in scenario.draw(2).items()}
    return {"model": scenario.model, "truth": dict.fromkeys(scenario.truth, True), "events": events}


if __name__ == "__main__":
    print(json.dumps(surface(Path(sys.argv[1]))))
