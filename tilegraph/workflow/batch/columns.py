"""What the columns of a manifest override: a batch's options and parameters, for one input."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from tilegraph.errors import InputError
from tilegraph.steps.base import Step
from tilegraph.workflow.batch.arriving import stamp
from tilegraph.workflow.batch.items import Item
from tilegraph.workflow.batch.manifest import beside
from tilegraph.workflow.checking import checked, suggestion
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import (
    Recipe,
    code_keys,
    code_refused,
    file_keys,
    load_recipe,
    steps_of,
)

_OPTION_COLUMNS = ("mpp", "slice_um", "axes", "scene", "crop", "channels")
log = logging.getLogger("tilegraph")


@dataclass(frozen=True)
class Columns:
    recipe: str
    settings: Mapping[str, Any]
    options: Options
    manifest: Path  # or the folder or glob, whose items have no overrides
    allow_code: bool = False  # the recipe and the manifest may name functions

    @cached_property
    def steps(self) -> dict[str, Step]:
        return steps_of(self.recipe)

    def without_unknown(self, items: list[Item]) -> list[Item]:
        """Drop a manifest's other columns, such as notes. A near miss is more likely a slip."""
        known = set(_OPTION_COLUMNS)
        for name, step in self.steps.items():
            for key in step.params.model_fields:
                known |= {key, f"{name}.{key}"}
        for column in sorted({column for item in items for column in item.overrides} - known):
            hint = suggestion(column, known)
            if "." in column:
                raise InputError(f"{self.manifest}: the column '{column}' is no parameter; {hint}")
            guess = f"; {hint}" if hint.endswith("?") else ""
            log.warning("%s: the column '%s' is ignored%s", self.manifest, column, guess)
        return [
            replace(item, overrides={k: v for k, v in item.overrides.items() if k in known})
            for item in items
        ]

    def check_recipe(self, items: list[Item], label: Callable[[str], str]) -> None:
        """Before any work. A file that it requires, such as seeds, may be left to the rows."""
        given = {key: value for item in items for key, value in item.overrides.items()}
        code = [key for key in given if self._is_code(key)]
        if code and not self.allow_code:
            raise code_refused(f"{self.manifest}: the column '{code[0]}'")
        required = {key: given[key] for key in given if self._is_file(key) or key in code}
        settings = required | dict(self.settings)
        load_recipe(self.recipe, settings, label=label, allow_code=self.allow_code)

    def applied(self, item: Item) -> tuple[Recipe, Options]:
        options = self.options.model_dump(exclude_unset=True)
        settings = dict(self.settings)
        for key, value in item.overrides.items():
            target = options if key in _OPTION_COLUMNS else settings
            target[key] = beside(self.manifest, value) if self._is_file(key) else value
        if item.scene:
            options["scene"] = item.scene
        recipe = load_recipe(self.recipe, settings, allow_code=self.allow_code)
        return recipe, checked(Options, options, str)

    def recorded(self, item: Item) -> dict[str, str]:
        """The overrides, so as to tell later if the row or a file that it names has been edited."""
        recorded = dict(item.overrides)
        for key in filter(self._is_file, item.overrides):
            recorded[key] += f" {tuple(stamp(beside(self.manifest, recorded[key])))}"
        return recorded

    def _is_code(self, column: str) -> bool:
        key = column.rpartition(".")[2]
        return any(key in code_keys(step) for step in self.steps.values())

    def _is_file(self, column: str) -> bool:
        key = column.rpartition(".")[2]
        return any(key in file_keys(step) for step in self.steps.values())
