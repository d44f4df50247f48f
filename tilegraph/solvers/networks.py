"""ONNX models on the processor: loaded once in each process, and run on one thread."""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tilegraph.errors import InputError

_SESSIONS_KEPT = 4  # a worker of a shared cluster outlives many runs, and a model may be large
_FATAL_ONLY = 4  # onnxruntime would print each error itself, before raising it

_sessions: OrderedDict[str, Any] = OrderedDict()
_loading = threading.Lock()


@dataclass(frozen=True)
class Network:
    """A model's bytes, which tasks may carry to any worker. `name` stands for it in messages."""

    content: bytes = field(repr=False)
    name: str = "the model"

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @property
    def session(self) -> Any:
        """This process's `onnxruntime.InferenceSession`, which its threads share.

        Raises `InputError` if the bytes are not a model that can be run.
        """
        with _loading:
            if self.digest not in _sessions:
                _sessions[self.digest] = self._load()
                if len(_sessions) > _SESSIONS_KEPT:
                    _sessions.popitem(last=False)
            _sessions.move_to_end(self.digest)
            return _sessions[self.digest]

    @property
    def metadata(self) -> dict[str, str]:
        """The model's own `metadata_props`."""
        return dict(self.session.get_modelmeta().custom_metadata_map)

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """All the model's outputs, from its inputs in their order."""
        session = self.session
        names = [declared.name for declared in session.get_inputs()]
        if len(names) != len(inputs):
            raise InputError(f"{self.name}: takes {len(names)} inputs, not {len(inputs)}")
        try:
            return session.run(None, dict(zip(names, inputs, strict=True)))
        except Exception as error:  # onnxruntime's errors share no narrower class
            if "alloc" in str(error).lower():
                raise MemoryError(f"{self.name}: {_cause(error)}") from error
            given = ", ".join(f"{array.dtype} {array.shape}" for array in inputs)
            raise InputError(f"{self.name}: cannot be run on {given}: {_cause(error)}") from error

    def _load(self) -> Any:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        # dask supplies the parallelism, and sums split among threads would follow their number.
        options.intra_op_num_threads = 1
        options.inter_op_num_threads = 1
        options.log_severity_level = _FATAL_ONLY
        try:
            return onnxruntime.InferenceSession(self.content, options, ["CPUExecutionProvider"])
        except Exception as error:
            raise InputError(
                f"{self.name}: is damaged, or is not a self-contained ONNX model: {_cause(error)}"
            ) from error


def _cause(error: Exception) -> str:
    """onnxruntime's message on one line, without its codes: `[ONNXRuntimeError] : 7 : NAME : text`."""
    return " ".join(str(error).split(" : ", 3)[-1].split())
