"""The nodes and float32 weights of an ONNX file.

The package `onnx` would do this too, but takes longer to import than a small slide takes to segment.
The file is a protocol buffer, and the numbers of its fields are those of `onnx.proto`.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

_VARINT, _BYTES = 0, 2  # wire types
_FIXED_LENGTHS = {1: 8, 5: 4}  # bytes, by wire type
_FLOAT = 1  # a tensor's type

Message = defaultdict[int, list[Any]]
"""The values of each field, by its number: integers, or bytes."""


class Node(NamedTuple):
    operator: str
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any]


class Graph(NamedTuple):
    nodes: list[Node]
    weights: dict[str, np.ndarray]
    inputs: list[str]
    outputs: list[str]


def read_graph(content: bytes) -> Graph:
    """Raises `ValueError` if it is damaged, or holds more than this reader knows."""
    try:
        (encoded,) = _fields(memoryview(content))[7]
        graph = _fields(encoded)
        inputs, outputs = ([_text(_fields(end)[1]) for end in graph[n]] for n in (11, 12))
        return Graph(list(map(_node, graph[1])), dict(map(_tensor, graph[5])), inputs, outputs)
    except (IndexError, KeyError, TypeError) as error:
        raise ValueError("not an ONNX graph") from error


def _node(encoded: memoryview) -> Node:
    node = _fields(encoded)
    inputs, outputs = ([_text([name]) for name in node[n]] for n in (1, 2))
    operator = _text(node[7]) + _text(node[4])  # the standard operators have no domain
    return Node(operator, inputs, outputs, dict(map(_attribute, node[5])))


def _attribute(encoded: memoryview) -> tuple[str, Any]:
    """An integer, a text, or a tuple of integers."""
    attribute = _fields(encoded)
    value = attribute[3][0] if attribute[3] else _text(attribute[4]) or tuple(attribute[8])
    return _text(attribute[1]), value


def _tensor(encoded: memoryview) -> tuple[str, np.ndarray]:
    tensor = _fields(encoded)
    if tensor[2] != [_FLOAT]:
        raise ValueError("a weight is not float32")
    return _text(tensor[8]), np.frombuffer(tensor[9][0], "<f4").reshape(tensor[1])


def _text(values: list[memoryview]) -> str:
    return str(values[-1], "utf-8") if values else ""


def _fields(encoded: memoryview) -> Message:
    message: Message = defaultdict(list)
    at = 0
    while at < len(encoded):
        key, at = _varint(encoded, at)
        number, kind = divmod(key, 8)
        if kind == _VARINT:
            value, at = _varint(encoded, at)
            message[number].append(value)
            continue
        length, at = _varint(encoded, at) if kind == _BYTES else (_FIXED_LENGTHS[kind], at)
        message[number].append(encoded[at : at + length])
        at += length
    if at > len(encoded):
        raise ValueError("it is cut short")
    return message


def _varint(encoded: memoryview, at: int) -> tuple[int, int]:
    """An integer of up to ten bytes, seven bits to each, and where it ends."""
    value = 0
    for count in range(10):
        value |= (encoded[at + count] & 0x7F) << 7 * count
        if encoded[at + count] < 0x80:
            return value, at + count + 1
    raise ValueError("an integer does not end")
