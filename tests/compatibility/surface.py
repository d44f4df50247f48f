"""The public interface of the installed tilegraph, as plain data."""

import inspect

import click

import tilegraph
from tilegraph.cli import ABOUT, cli
from tilegraph.steps import STEPS, load_step

MODULES = (tilegraph, tilegraph.graphs, tilegraph.solvers)


def commands():
    """Each command's arguments, in order, and its flags."""
    found = {}
    for name in ABOUT:
        params = cli.get_command(click.Context(cli), name).params
        options = [param for param in params if isinstance(param, click.Option)]
        found[name] = {
            "arguments": [p.human_readable_name for p in params if p not in options],
            "flags": sorted(flag for p in options for flag in (*p.opts, *p.secondary_opts)),
            "required": sorted(p.opts[0] for p in options if p.required),
        }
    return found


def recipe_keys():
    """Each step's keys, with their defaults and the words that they accept."""
    from tilegraph.cli.flags import choices_of

    def describe(field):
        default = "required" if field.is_required() else field.default
        return {"default": default, "choices": choices_of(field)}

    models = {name: load_step(name).params for name in STEPS}
    return {
        name: {key: describe(field) for key, field in model.model_fields.items()}
        for name, model in models.items()
    }


def parameters(function):
    """Each parameter's name, kind, and whether it may be left out."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in listed]


def members(name, kind):
    """A class's public attributes: the parameters of its methods, and None for the rest."""
    attributes = {*dir(kind), *getattr(kind, "__annotations__", ())} - {*dir(Exception)}
    found = {name: None}
    for attribute in sorted(a for a in attributes if not a.startswith("_")):
        value = getattr(kind, attribute, None)
        found[f"{name}.{attribute}"] = parameters(value) if inspect.isfunction(value) else None
    return found


def signatures():
    """Every name in an `__all__`, and the members of what `run` and `open` return."""
    from tilegraph.api import OpenImage, Result

    found = members("Result", Result) | members("OpenImage", OpenImage)
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                found |= members(path, value)
            else:
                found[path] = parameters(value) if callable(value) else None
    return found
