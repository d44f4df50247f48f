"""Run one recipe on one input: check, take up earlier work, run each step, and publish."""

import errno
import os
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.engine import Engine
from tilegraph.engine.cluster.resources import available_cores
from tilegraph.engine.ingest import ingest
from tilegraph.engine.progress import TileCounts, Watcher
from tilegraph.engine.resume.pool import Pool
from tilegraph.engine.resume.runner import Runner
from tilegraph.engine.sizing import read_pixels
from tilegraph.errors import HeldError, InputError, TilegraphError
from tilegraph.io.formats.mesh import SUFFIXES
from tilegraph.io.formats.writers import VIDEO, check_writable
from tilegraph.io.image import Image, Source
from tilegraph.io.storage.paths import as_path, is_local
from tilegraph.steps.base import InputFile
from tilegraph.steps.context import Context, Findings
from tilegraph.steps.inputs.alpha import run_step
from tilegraph.steps.inputs.label_images import plane_meta
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.options import Options
from tilegraph.workflow.output.destination import Destination
from tilegraph.workflow.output.layouts import MAIN, File, layout_of
from tilegraph.workflow.output.lock import holding
from tilegraph.workflow.output.provenance import Request
from tilegraph.workflow.output.publish import Publisher
from tilegraph.workflow.plan import needs_of, plan, stack_of, tile_for
from tilegraph.workflow.recipe import Recipe
from tilegraph.workflow.result import Result
from tilegraph.workflow.source import open_input

_UNWRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT)


@dataclass(frozen=True)
class Run:
    recipe: Recipe
    options: Options
    compute: Compute
    watcher: Watcher | None = None

    def __call__(self, source: Any, out: Any) -> Result:
        """Everything that can be refused is refused before the output is touched."""
        if isinstance(source, str | os.PathLike) and as_path(source).suffix.lower() in SUFFIXES:
            return self._mesh(as_path(source), File(as_path(out)))
        opened = open_input(source, self.recipe, self.options)
        layout = layout_of(as_path(out), folder=self.recipe.folder)
        stages = self.recipe.stages
        needs = needs_of(stages[0], opened.meta, opened.name)
        if isinstance(layout, File):
            same = all(stage.step.kind != "analysis" for stage in stages)
            check_writable(layout.path, opened.meta if same else plane_meta(opened.meta, np.uint8))
        request = Request(self.recipe, opened.fingerprint, self.options)
        if self.options.dry_run:
            return Result(layout, plan(self.recipe, opened, self.options, self.compute))
        destination = Destination(layout, request)
        inputs = [file.path for stage in stages for file in stage.files if file.path]
        if isinstance(source, str | os.PathLike):
            inputs.append(as_path(source))
        began, existed = False, True
        try:
            existed = layout.path.exists()
            destination.protect(inputs)
            record = destination.complete()
            if record and not layout.work.exists():
                return self._unchanged(destination, record)
            if not layout.work.exists():  # refuses too little memory
                tile_for(opened.meta, needs, self.options, self.compute)
            with holding(layout.work, layout.path):
                if record := destination.complete():  # asked again, now that nobody else writes
                    destination.tidy()
                    return self._unchanged(destination, record)
                pool = self.compute.pool()
                self.compute.check(inputs, layout.work)
                destination.begin()
                began = True
                return self._work(pool, opened, destination)
        except OSError as error:
            raise _explain(error, layout.path, began) from error
        except TilegraphError:
            if is_local(layout.path) and not existed:
                with suppress(OSError):
                    layout.path.rmdir()  # only if it is empty
            raise

    def _mesh(self, source: Path, layout: File) -> Result:
        from tilegraph.workflow.meshes import process_mesh

        if not source.is_file() or self.options.dry_run:
            raise InputError(
                f"{source}: {'a mesh has no dry run' if source.is_file() else 'no such file'}"
            )
        request = Request(self.recipe, InputFile(source).fingerprint, self.options)
        destination = Destination(layout, request)
        destination.protect([source])
        if record := destination.complete():
            return self._unchanged(destination, record)
        try:
            summary = process_mesh(self.recipe, source, layout.path)
            layout.seal(request.provenance | {"files": [MAIN], "summary": summary, "tiles": 1}, {})
        except OSError as error:
            raise _explain(error, layout.path, began=False) from error
        return Result(layout, summary, asdict(TileCounts(computed=1)))

    def _unchanged(self, destination: Destination, record: dict[str, Any]) -> Result:
        findings = Findings()
        for warning in record["summary"]["warnings"]:
            findings.warn(warning)
        tiles = asdict(TileCounts(reused=record["tiles"]))
        return Result(destination.layout, record["summary"], tiles, unchanged=True)

    def _work(self, pool: Pool, source: Source, destination: Destination) -> Result:
        findings = Findings(source.name, parameters=destination.provenance["parameters"])
        publisher = Publisher(
            destination, self.options.ngff, min(self.compute.cores, available_cores())
        )
        try:
            runner = Runner(pool, destination.layout.work, self.watcher)
            try:
                self._steps(runner, source, destination, publisher, findings)
            finally:
                held = runner.close()
        except InputError:
            destination.refused()
            raise
        if not held:
            raise HeldError(f"{destination.layout.path}: another run has taken it over")
        counts = runner.counts
        summary = findings.summary | {"warnings": findings.warnings}
        record = destination.provenance | {"files": destination.files, "summary": summary}
        record["tiles"] = counts.computed + counts.reused
        destination.install()
        publisher.finish(record)
        destination.seal(record, findings.timings)
        return Result(destination.layout, summary | {"timings": findings.timings}, asdict(counts))

    def _steps(
        self,
        runner: Runner,
        source: Source,
        destination: Destination,
        publisher: Publisher,
        findings: Findings,
    ) -> None:
        clock = time.perf_counter()

        def lap(name: str) -> None:
            nonlocal clock
            started, clock = clock, time.perf_counter()
            findings.timings[name] = round(clock - started, 3)

        engine = Engine(runner, stack=stack_of(source.meta))
        image = ingest(engine, source)
        if not source.levels:
            lap("read")
        for warning in image.meta.warnings:
            findings.warn(warning)
        filmed = destination.layout.path.suffix.lower() in VIDEO
        if (image.meta.video or {}).get("sound") and not filmed:
            findings.warn("The sound is left out: only .mp4 and .mkv hold it.")
        for stage in self.recipe.stages:
            needs = needs_of(stage, image.meta, source.name)
            tile = destination.tile(
                stage.name,
                lambda: tile_for(image.meta, needs, self.options, self.compute),  # noqa: B023
            )
            # A resumed step keeps its tiles, so with less memory than before it runs fewer at once.
            task = read_pixels(image.meta.shape, tile, needs.halo) * needs.memory
            fit = int(self.compute.task_memory * self.compute.cores // task)
            runner.at_once = max(fit, 1) if fit < self.compute.cores else None
            last = stage is self.recipe.stages[-1]
            final = last and not self.recipe.folder
            context = Context(engine.scoped(stage.name, tile), image, findings, publisher, final)
            result: Image | None = run_step(stage.step, stage.params, context)
            image = result or image
            if final or (last and result):
                publisher.save(context.engine, MAIN if final else "result.ome.zarr", image)
            lap(stage.name)


def _explain(error: OSError, output: Path, began: bool) -> TilegraphError:
    cause = error.strerror or str(error)
    if not began and (error.errno in _UNWRITABLE or isinstance(error, PermissionError)):
        return InputError(f"{output}: cannot be written: {cause}")
    return TilegraphError(
        f"{error.filename or output}: {cause}. Finished tiles are kept: once this is put right, "
        "the same command resumes."
    )
