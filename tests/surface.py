"""The package's public names and flags, as plain data."""

import inspect

import typer

import pyomo_stress as ps
from pyomo_stress.cli import app


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Each parameter's name, kind and default, for every public function, class and method."""
    found = {}
    for prefix, package in (("", ps), ("models.", ps.models), ("solvers.", ps.solvers)):
        for name in package.__all__:
            thing = getattr(package, name)
            is_exception = inspect.isclass(thing) and issubclass(thing, BaseException)
            found[prefix + name] = _parameters(thing) if callable(thing) and not is_exception else []
            if inspect.isclass(thing):
                for member, function in inspect.getmembers(thing, inspect.isfunction):
                    if not member.startswith("_"):
                        found[f"{prefix}{name}.{member}"] = _parameters(function)
    return found


def flags():
    """For each command, what each spelling of each flag takes: nothing, one value, or one each time it is given."""
    return {
        name: {
            spelling: "switch" if flag.is_flag else "repeatable" if flag.multiple else "value"
            for flag in command.params
            for spelling in flag.opts
            if spelling.startswith("-")
        }
        for name, command in typer.main.get_command(app).commands.items()
    }
