"""A snapshot as JSON and a list of arrays, and back, with every type and bit kept."""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.errors import CheckpointError

_LARGEST_JSON_INTEGER = 2**53


def encode(value: Any, arrays: list[np.ndarray], path: str) -> Any:
    """The JSON for `value`, which is at `path` in the snapshot. Its arrays go to `arrays`."""
    kind = type(value)
    if value is None or kind is bool or kind is str:
        return value
    if kind is int:
        return value if abs(value) < _LARGEST_JSON_INTEGER else {"int": hex(value)}
    if kind is float:
        return {"float": struct.pack(">d", value).hex()}
    if kind is list or kind is tuple:
        items = [encode(item, arrays, f"{path}[{i}]") for i, item in enumerate(value)]
        return items if kind is list else {"tuple": items}
    if kind is dict:
        for key in value:
            if type(key) is not str:
                raise _refusal(path, f"has the key {key!r}, which is not a string")
        return {"dict": {k: encode(item, arrays, f"{path}[{k!r}]") for k, item in value.items()}}
    if kind is np.ndarray and value.dtype == object:
        return {"objects": [list(value.shape), encode(list(value.flat), arrays, path)]}
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        arrays.append(np.asarray(value))
        return {"array" if kind is np.ndarray else "scalar": len(arrays) - 1}
    raise _refusal(path, f"is a {kind.__name__}")


def decode(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    """The value that `encode` turned into `node`, given its arrays by number."""
    if isinstance(node, list):
        return [decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    match node:
        case {"int": digits}:
            return int(digits, 16)
        case {"float": bits}:
            return struct.unpack(">d", bytes.fromhex(bits))[0]
        case {"tuple": items}:
            return tuple(decode(items, array))
        case {"dict": items}:
            return {key: decode(item, array) for key, item in items.items()}
        case {"objects": [shape, items]}:
            return np.fromiter(decode(items, array), dtype=object, count=len(items)).reshape(shape)
        case {"array": number}:
            return array(number)
        case {"scalar": number}:
            return array(number)[()]
    raise ValueError(f"unknown tag {list(node)}")


def _refusal(path: str, fault: str) -> CheckpointError:
    return CheckpointError(
        f"The run cannot be saved: {path} {fault}. A checkpoint holds numbers, strings, NumPy "
        "arrays, and lists, tuples and dicts of them; have collectors return only those."
    )
