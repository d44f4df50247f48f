"""Run one recipe on one input: check, take up earlier work, run each step, and publish."""

import errno
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.engine import Engine
from tilegraph.engine.cluster.resources import available_cores
from tilegraph.engine.ingest import ingest
from tilegraph.engine.progress import TileCounts, Watcher
from tilegraph.engine.resume.runner import Runner
from tilegraph.engine.sizing import task_bytes
from tilegraph.errors import HeldError, InputError, TilegraphError
from tilegraph.io.documents.number_tables import check_table_path
from tilegraph.io.formats import mesh
from tilegraph.io.formats.writers import check_writable, left_out
from tilegraph.io.image import Image, Source
from tilegraph.io.storage.files import is_network_failure
from tilegraph.io.storage.paths import as_path, is_local, is_path, keeping_options
from tilegraph.io.storage.receipts import collecting_receipts
from tilegraph.steps.base import InputFile
from tilegraph.steps.context import Context, Findings
from tilegraph.steps.inputs.alpha import run_step
from tilegraph.steps.inputs.label_images import plane_meta
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.opened import OpenImage, behind
from tilegraph.workflow.options import Options
from tilegraph.workflow.output.destination import Destination
from tilegraph.workflow.output.layouts import MAIN, File, Folder, Layout, Record, layout_of
from tilegraph.workflow.output.lock import locked
from tilegraph.workflow.output.provenance import Request
from tilegraph.workflow.output.publish import Publisher
from tilegraph.workflow.output.whereabouts import whereabouts
from tilegraph.workflow.plan import needs_of, plan, stack_of, tile_for
from tilegraph.workflow.recipe import Recipe, Stage
from tilegraph.workflow.result import Result
from tilegraph.workflow.source import open_input, outdated, recorded, refuse_parts


@dataclass(frozen=True)
class Run:
    recipe: Recipe
    options: Options
    compute: Compute
    watcher: Watcher | None = None
    refresh: bool = False
    """Replace an output of another input or other parameters, as long as nobody has edited it."""

    def __call__(self, source: Any, out: Any) -> Result:
        """Everything that can be refused is refused before the output is touched."""
        if isinstance(source, OpenImage):
            source, options = behind(source, self.options)
            return replace(self, options=options)(source, out)
        path = as_path(source) if is_path(source) else None
        if path and path.suffix.lower() in mesh.SUFFIXES:
            return self._run_on_mesh(path, File(as_path(out)))
        opened = open_input(source, self.recipe, self.options)
        layout = layout_of(as_path(out), folder=self.recipe.makes_folder(as_path(out)))
        layout.input_paths = whereabouts(path, self.recipe)
        needs = needs_of(self.recipe.stages[0], opened.meta, opened.name)
        self._check_format(layout, opened)
        destination = self._destination(layout, opened.fingerprint)
        if self.options.dry_run:
            return Result(layout, plan(self.recipe, opened, self.options, self.compute))
        inputs = [file.path for stage in self.recipe.stages for file in stage.files if file.path]
        inputs += [path] if path else []
        with _explaining_failures(destination), keeping_options(inputs):
            if record := _finished_already(destination, inputs):
                for warning in outdated(opened, record["summary"]):
                    Findings().warn(warning)
                return _unchanged(layout, record)
            if not layout.work.exists():  # refuses too little memory
                tile_for(opened, needs, self.options, self.compute)
            return _with_lock(destination, partial(self._make, source, opened, inputs))

    def _check_format(self, layout: Layout, source: Source) -> None:
        """Refuse a file that could not hold the result."""
        if self.recipe.stages[-1].step.table and not isinstance(layout, Folder):
            check_table_path(layout.path)
        elif isinstance(layout, File):
            analyses = any(stage.step.kind in ("analysis", "raw") for stage in self.recipe.stages)
            meta = plane_meta(source.meta, np.uint8) if analyses else source.meta
            check_writable(layout.path, meta)

    def _destination(self, layout: Layout, fingerprint: str) -> Destination:
        request = Request(self.recipe, fingerprint, self.options)
        return Destination(layout, request, refresh=self.refresh)

    def _make(
        self, source: Any, opened: Source, inputs: list[Path], destination: Destination
    ) -> Result:
        layout = destination.layout
        pool = self.compute.pool()
        if self.compute.child_memory(self.recipe, math.prod(opened.meta.shape)):
            self.compute.start_children()
        self.compute.check(inputs, layout.work)
        destination.begin()
        findings = Findings(opened.name, parameters=destination.provenance["parameters"])
        findings.summary.update(recorded(opened))
        cores = min(self.compute.cores, available_cores())
        publisher = Publisher(destination, self.options.ngff, cores)
        runner = Runner(pool, layout.work, self.watcher)
        with collecting_receipts() as own_receipts, _running(runner, destination):
            self._run_steps(runner, opened, publisher, findings)
        self._check_folder_unchanged(source, opened, destination)

        summary = findings.summary | {"warnings": findings.warnings}
        results = {"summary": summary, "tiles": runner.counts.computed + runner.counts.reused}
        receipts = runner.output_receipts | {receipt.file: receipt for receipt in own_receipts}
        destination.finish(
            results, findings.timings, receipts, publisher.describe_images, runner.flushed_outputs
        )
        runner.clear_intermediates()
        destination.tidy()
        return Result(layout, summary | {"timings": findings.timings}, asdict(runner.counts))

    def _run_steps(
        self, runner: Runner, source: Source, publisher: Publisher, findings: Findings
    ) -> None:
        engine = Engine(runner, stack=stack_of(source.meta))
        started = time.perf_counter()
        image = findings.images[""] = ingest(engine, source)
        if not source.levels:
            findings.timings["read"] = _seconds_since(started)
        for warning in image.meta.warnings:
            findings.warn(warning)
        for warning in left_out(publisher.destination.layout.path, image.meta):
            findings.warn(warning)
        context_of = partial(self._context, engine, publisher, findings)
        stages = self.recipe.stages
        head_start = 0.0  # seconds that this stage has already spent on `prepare`
        for stage, following in zip(stages, [*stages[1:], None], strict=True):
            started = time.perf_counter()
            spared = False
            if following and following.step.prepare:
                spared = following.step.prepare(context_of(following, image), following.params)
            preparing = time.perf_counter() - started
            if not spared:
                image = self._run_stage(stage, context_of(stage, image), publisher)
            findings.images[stage.name] = image
            findings.timings[stage.name] = _seconds_since(started + preparing - head_start)
            head_start = preparing

    def _context(
        self, engine: Engine, publisher: Publisher, findings: Findings, stage: Stage, image: Image
    ) -> Context:
        needs = needs_of(stage, image.meta, findings.input_name)
        choose_tile = partial(tile_for, image, needs, self.options, self.compute)
        tile = publisher.destination.tile(stage.name, choose_tile)
        # A resumed step keeps its tiles, so with less memory than before it runs fewer at once.
        children = self.compute.child_memory(self.recipe, math.prod(image.meta.shape))
        memory = self.compute.task_memory * self.compute.cores - children
        fitting = int(memory // task_bytes(image.meta.shape, tile, needs))
        engine.runner.at_once = max(fitting, 1) if fitting < self.compute.cores else None

        in_folder = isinstance(publisher.destination.layout, Folder)
        final = stage is self.recipe.stages[-1] and not in_folder
        return Context(engine.scoped(stage.name, tile), image, findings, publisher, final)

    def _run_stage(self, stage: Stage, context: Context, publisher: Publisher) -> Image:
        """Returns the image for the next stage."""
        result = run_step(stage.step, stage.params, context)
        if context.final and not stage.step.table:
            publisher.save(context.engine, MAIN, result or context.image)
        elif result and stage is self.recipe.stages[-1]:
            publisher.save(context.engine, "result.ome.zarr", result)
        return result or context.image

    def _check_folder_unchanged(
        self, source: Any, opened: Source, destination: Destination
    ) -> None:
        """A file is checked each time that it is read. A folder, such as a zarr, is checked here."""
        if not is_path(source) or as_path(source).is_file():
            return
        if open_input(source, self.recipe, self.options).fingerprint != opened.fingerprint:
            destination.abandon()  # its tiles may mix the old pixels with the new
            raise InputError(f"{opened.name}: it changed while it was being read")

    def _run_on_mesh(self, source: Path, layout: File) -> Result:
        if not source.is_file():
            raise InputError(f"{source}: no such file")
        if self.options.dry_run:
            raise InputError(f"{source}: a mesh has no dry run")
        refuse_parts(source, self.options)
        destination = self._destination(layout, InputFile(source).fingerprint)
        with _explaining_failures(destination):
            if record := _finished_already(destination, [source]):
                return _unchanged(layout, record)
            return _with_lock(destination, partial(self._make_mesh, source))

    def _make_mesh(self, source: Path, destination: Destination) -> Result:
        from tilegraph.workflow.meshes import process_mesh

        destination.begin()
        try:
            summary = process_mesh(self.recipe, source, destination.claim(MAIN))
        except InputError:
            destination.abandon()
            raise
        destination.finish({"summary": summary, "tiles": 1}, timings={}, receipts={})
        destination.tidy()
        return Result(destination.layout, summary, asdict(TileCounts(computed=1)))


def _finished_already(destination: Destination, inputs: list[Path]) -> Record | None:
    """The first look, which writes nothing: so a finished output may lie on a read-only disk."""
    destination.protect(inputs)
    if destination.layout.work.exists():
        return None  # another run may be writing, so only a look with the lock counts
    record = destination.finished()
    if not record:
        destination.check()
    return record


def _with_lock(destination: Destination, make: Callable[[Destination], Result]) -> Result:
    layout = destination.layout
    with locked(layout.work, layout.path):
        if record := destination.recover():
            return _unchanged(layout, record)
        destination.check()
        return make(destination)


def _unchanged(layout: Layout, record: Record) -> Result:
    findings = Findings()
    for warning in record["summary"].get("warnings", ()):
        findings.warn(warning)
    tiles = asdict(TileCounts(reused=record["tiles"]))
    return Result(layout, record["summary"], tiles, unchanged=True)


@contextmanager
def _running(runner: Runner, destination: Destination) -> Iterator[None]:
    """Close the runner when the steps end, however they do."""
    try:
        try:
            with runner.dropping_damage():
                yield
        finally:
            still_ours = runner.close()
    except InputError:
        destination.refused()
        raise
    if not still_ours:
        raise HeldError(f"{destination.layout.path}: another run has taken it over")


@contextmanager
def _explaining_failures(destination: Destination) -> Iterator[None]:
    """Turn a failure of storage into a message, and leave no empty folder after a refusal."""
    path = destination.layout.path
    existed = True
    try:
        existed = path.exists()
        yield
    except OSError as error:
        raise explain(error, path, begun=destination.begun) from error
    except TilegraphError:
        if is_local(path) and not existed:
            with suppress(OSError):
                path.rmdir()  # only if it is empty
        raise
    except Exception as error:
        if not is_network_failure(error):
            raise
        raise explain(OSError(str(error)), path, begun=True) from error


def explain(error: OSError, output: Path, *, begun: bool) -> TilegraphError:
    """A place that can never be written is bad input; anything else is a run that can resume."""
    cause = error.strerror or str(error)
    wrong_place = (errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT)
    if not begun and (error.errno in wrong_place or isinstance(error, PermissionError)):
        return InputError(f"{output}: cannot be written: {cause}")
    return TilegraphError(
        f"{error.filename or output}: {cause}. Finished tiles are kept: once this is put right, "
        "the same command resumes."
    )


def _seconds_since(started: float) -> float:
    return round(time.perf_counter() - started, 3)
