"""Recipes: TOML files whose tables are steps, run in order.

version = 1
description = "Smooth, then split in three"

[smooth]
use = "denoise"   # needed only when the table is not named after its step
method = "local"

[kmeans]
classes = 3
"""

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from tilegraph.errors import InputError
from tilegraph.io.storage.paths import as_path
from tilegraph.steps import STEP_COMMANDS, STEPS, load_step
from tilegraph.steps.base import Code, Fingerprinted, InputFile, Params, Step
from tilegraph.workflow.checking import checked, suggestion
from tilegraph.workflow.toml_files import read_toml, shipped

FORMAT = 1
_ALIASES = {"segment": "slide"}
_FILE_SUFFIX = re.compile(r"\.[A-Za-z]{2,7}")


@dataclass(frozen=True)
class Stage:
    """One step of a recipe, with its parameters checked."""

    name: str
    use: str
    step: Step
    params: Params

    @property
    def files(self) -> list[InputFile]:
        return [value for _, value in self.params if isinstance(value, InputFile)]

    def recorded(self) -> dict[str, Any]:
        """The parameters as plain data; a file or a function stands as its fingerprint."""
        digests = {k: v.fingerprint for k, v in self.params if isinstance(v, Fingerprinted)}
        plain = json.loads(self.params.model_dump_json(exclude=set(digests)))
        return {"use": self.use, **plain, **digests}


@dataclass(frozen=True)
class Recipe:
    name: str
    stages: tuple[Stage, ...]

    @property
    def gil_bound(self) -> bool:
        """Whether its tasks are better off in processes. A user's function stays in this one."""
        has_code = any(
            isinstance(value, Code) for stage in self.stages for _, value in stage.params
        )
        return any(stage.step.gil_bound for stage in self.stages) and not has_code

    def makes_folder(self, out: Path) -> bool:
        """Whether the output is a folder of files. A last table goes alone if `out` names a file."""
        alone = self.stages[-1].step.table and _FILE_SUFFIX.fullmatch(out.suffix)
        return any(stage.step.folder for stage in (self.stages[:-1] if alone else self.stages))


def shipped_recipes() -> dict[str, Path]:
    return shipped("pipelines")


def load_recipe(
    recipe: str | os.PathLike,
    settings: Mapping[str, Any] | None = None,
    *,
    label: Callable[[str], str] = str,
    allow_code: bool = False,
) -> Recipe:
    """A recipe by name or path, or one step by name, checked before any work starts.

    `settings` override it, by `step.key` or by a key that only one step has. `label(key)` is how
    errors name a setting. A recipe is data: it may name a function only with `allow_code`.
    """
    name, tables, origin = _find(recipe)
    uses = {table: _step_of(origin, table, values) for table, values in tables.items()}
    steps = {table: load_step(use) for table, use in uses.items()}
    values = {table: {k: v for k, v in tables[table].items() if k != "use"} for table in tables}
    for table, step in steps.items():
        _anchor_paths(step, values[table], origin)
    places: dict[tuple[str, str], str] = {}
    for setting, value in (settings or {}).items():
        table, key = _route(setting, steps, label)
        values[table][key] = value
        places[table, key] = label(setting)
    for table, step in steps.items():
        for key in code_keys(step):
            if key in values[table] and (table, key) not in places and not allow_code:
                raise code_refused(f"{origin}: [{table}] {key}")

    def stage(table: str) -> Stage:
        def where(key: str) -> str:
            return places.get((table, key), f"{origin}: [{table}] {key}" if origin else label(key))

        params = checked(steps[table].params, values[table], where)
        step = steps[table]
        if step.choose:
            step = step.choose(params, [*uses.values()][: [*uses].index(table)])
        return Stage(table, uses[table], step, params)

    for implied in [stage(table).params.implied() for table in tables]:
        values = {table: {**implied.get(uses[table], {}), **values[table]} for table in tables}
    return Recipe(name, tuple(map(stage, tables)))


def steps_of(recipe: str) -> dict[str, Step]:
    """By table, whatever their parameters."""
    _, tables, origin = _find(recipe)
    return {name: load_step(_step_of(origin, name, values)) for name, values in tables.items()}


def _find(recipe: str | os.PathLike) -> tuple[str, dict[str, Any], Path | None]:
    ours, text = shipped_recipes(), str(recipe)
    if isinstance(recipe, str):
        text = _ALIASES.get(text, text)
        if text in STEPS:
            return text, {text: {}}, None
    path = ours[text] if text in ours else as_path(recipe)
    if not path.exists() and not path.suffix:
        known = [*ours, *STEP_COMMANDS]
        raise InputError(f"{text}: no such recipe, step or file; {suggestion(text, known)}")
    return path.stem, _read(path), path


def _read(path: Path) -> dict[str, Any]:
    tables = read_toml(path)
    version = tables.pop("version", FORMAT)
    if version != FORMAT:
        raise InputError(f"{path}: version is {version!r}; this tilegraph reads version {FORMAT}")
    tables.pop("description", None)
    for key, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(
                f"{path}: unknown key '{key}'; a recipe holds 'version', 'description', "
                "and one [table] for each step"
            )
        if not re.fullmatch(r"[\w-]+", key):
            raise InputError(f"{path}: [{key}]: name a step with letters, digits, _ and - alone")
    if not tables:
        raise InputError(f"{path}: the recipe has no steps")
    return tables


def _step_of(origin: Path | None, table: str, values: Mapping[str, Any]) -> str:
    use = str(values.get("use", table))
    if use not in STEPS:
        raise InputError(f"{origin}: [{table}]: unknown step '{use}'; {suggestion(use, STEPS)}")
    return use


def file_keys(step: Step) -> list[str]:
    return _keys_of_type(step, InputFile)


def code_keys(step: Step) -> list[str]:
    return _keys_of_type(step, Code)


def code_refused(place: str) -> InputError:
    """The error for a recipe or a manifest that names a function without permission."""
    return InputError(
        f"{place}: names code to import and run. If you trust this file, add --allow-code "
        "(in Python, allow_code=True)."
    )


def _keys_of_type(step: Step, wanted: type) -> list[str]:
    keys = []
    for key, field in step.params.model_fields.items():
        kinds = get_args(field.annotation) or [field.annotation]
        if any(isinstance(kind, type) and issubclass(kind, wanted) for kind in kinds):
            keys.append(key)
    return keys


def _anchor_paths(step: Step, values: dict[str, Any], origin: Path | None) -> None:
    """A path in a recipe starts from the recipe's folder."""
    for key in file_keys(step):
        value = values.get(key)
        if origin and isinstance(value, str) and "://" not in value:
            values[key] = origin.parent / os.path.expanduser(value)
    for key in code_keys(step):
        value = values.get(key)
        if origin and isinstance(value, str) and ".py:" in value:
            values[key] = str(origin.parent / os.path.expanduser(value))


def _route(setting: str, steps: Mapping[str, Step], label: Callable[[str], str]) -> tuple[str, str]:
    table, dot, key = setting.rpartition(".")
    key = key.replace("-", "_")
    if dot:
        if table not in steps:
            raise InputError(f"{label(setting)}: no step '{table}'; {suggestion(table, steps)}")
        return table, key
    owners = [name for name, step in steps.items() if key in step.params.model_fields]
    if not owners:
        known = [field for step in steps.values() for field in step.params.model_fields]
        raise InputError(f"{label(setting)}: unknown key; {suggestion(key, known)}")
    if len(owners) > 1:
        choices = " or ".join(f"{owner}.{key}" for owner in owners)
        raise InputError(f"{label(setting)}: several steps have this key; write {choices}")
    return owners[0], key
