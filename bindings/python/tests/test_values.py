"""A value comes back as it went in, or is refused."""

import collections
import http
import pickle
import struct
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytest
from harness import Sandbox

import checkpointd
from checkpointd import InvalidError, Worker, WrongTypeError

PLAIN = [
    *(b"", b"\0\xff", bytes(range(256)) * 999, pickle.dumps(print)),
    *("", "h\xe9\0\N{SNOWMAN}\U0001f600", "\xe9" * 99_999),
    *(0, -1, 255, 2**63 - 1, 2**63, -(2**63), -(2**63) - 1, 2**127, -(2**200), 7**200_000),
    *(0.0, -0.0, 0.1, 5e-324, float("inf"), struct.unpack("<d", b"\1\0\0\0\0\0\xf8\x7f")[0]),
    *(None, True, False, [], {}, list(range(30_000))),
    {"z": [1, 1.0, -0.0, 1e300, 5e-324, 2**130, True, None], "a": {'"\\\n\0': "\U0001f600"}},
    np.random.default_rng(1).bit_generator.state,
]
SCALARS = [
    *(np.float64(0.1), np.float32(0.1), np.int8(-3), np.uint64(2**64 - 1), np.bool_(True)),
    *(np.complex128(1j), np.datetime64("2020-02-29"), np.timedelta64(5, "ms")),
]
DTYPES = [
    *("?", "i1", "u1", "<i2", ">i4", "u8", "f2", "f4", "f8", ">f8", "c8", "c16"),
    *("M8[ns]", "m8[10s]", "S3", "U5"),
]


def layouts(dtype: str, size: int) -> Iterator[Any]:
    cube = (np.arange(size**3) % 113).astype(dtype).reshape(size, size, size)
    yield from (cube, cube.T, cube.swapaxes(0, 1), cube[::-1, 1::2, ::-3], cube[:, 1:3])
    yield from (cube[0, 0, 1, ...], cube[:0], cube[:, :0, ::2], cube[1:2, :, 2:3])
    yield np.broadcast_to(cube[0, 1], (size, size))
    yield np.frombuffer(b"." + cube.tobytes(), dtype, offset=1)


def same(got: Any, sent: Any) -> bool:
    if type(got) is not type(sent):
        return False
    if isinstance(sent, np.ndarray | np.generic):
        return (got.dtype, got.shape, got.tobytes()) == (sent.dtype, sent.shape, sent.tobytes())
    if isinstance(sent, float):
        return struct.pack("d", got) == struct.pack("d", sent)
    return bool(repr(got) == repr(sent) if isinstance(sent, list | dict) else got == sent)


def check_round_trip(w: Worker, sandbox: Sandbox, values: list[Any]) -> None:
    sent = {str(number): value for number, value in enumerate(values)}
    w.commit(sent)
    for key, value in sent.items():
        w.put_shared(key, value)
    live, stored = w.snapshot(), checkpointd.open(sandbox.directory).snapshot(at=w.checkpoint())
    sources: list[Worker | checkpointd.State] = [w, live[0], live.shared, stored[0], stored.shared]
    for source in sources:
        assert source.keys() == sorted(sent)
        assert [key for key, value in sent.items() if not same(source.get(key, ...), value)] == []


def test_plain_values_and_numpy_scalars(w: Worker, sandbox: Sandbox) -> None:
    check_round_trip(w, sandbox, PLAIN + SCALARS)


def test_small_arrays_of_every_type_and_layout(w: Worker, sandbox: Sandbox) -> None:
    check_round_trip(w, sandbox, [array for dtype in DTYPES for array in layouts(dtype, 5)])


def test_large_arrays_of_every_layout(w: Worker, sandbox: Sandbox) -> None:
    check_round_trip(
        w, sandbox, [array for dtype in (">f8", "M8[s]") for array in layouts(dtype, 40)]
    )


def test_arrays_whose_elements_have_no_bytes(w: Worker, sandbox: Sandbox) -> None:
    shapes = [(), (3,), (2, 0)]
    arrays = [np.ndarray(shape, dtype) for dtype in ("S0", "U0", "V0") for shape in shapes]
    check_round_trip(w, sandbox, arrays)


@pytest.mark.flags("--protocol afek")
def test_another_protocol(w: Worker, sandbox: Sandbox) -> None:
    check_round_trip(w, sandbox, [1, "two", [3], *layouts("f4", 5)])


def test_what_would_change_is_refused_and_leaves_no_trace(w: Worker) -> None:
    endless: list[object] = []
    endless.append(endless)
    refused: list[tuple[object, type[Exception], str]] = [
        ({1}, WrongTypeError, "set"),
        ({"a": [0, {1}]}, WrongTypeError, r"at \['a'\]\[1\]: the type set"),
        (collections.defaultdict(list), WrongTypeError, r"dict\(value\)"),
        (bytearray(1), WrongTypeError, r"bytes\(value\)"),
        (http.HTTPStatus.OK, WrongTypeError, "HTTPStatus"),
        (print, WrongTypeError, "nothing is pickled"),
        (np.str_("a"), WrongTypeError, r"item\(\)"),
        (type("Mine", (np.float64,), {})(1), WrongTypeError, "Mine"),
        (np.zeros(1, np.dtype("V8", metadata={"unit": "m"})), WrongTypeError, "metadata"),
        (np.array([None]), WrongTypeError, "pointers"),
        (np.zeros(1, "i4,f4"), WrongTypeError, "each field"),
        (np.ma.masked_equal([1, 2], 1), WrongTypeError, "MaskedArray"),
        ("\ud800", InvalidError, "surrogate"),
        (["\ud83d\ude00"], InvalidError, "surrogate"),
        (endless, InvalidError, "contains itself"),
    ]
    # This array has the type string of the one with fields, and of the one with metadata.
    number = w.commit({"kept": 1, "void": np.zeros(1, "V8")})
    for value, error, words in refused:
        with pytest.raises(error, match=f'key "bad": .*{words}'):
            w.commit({"kept": 2, "bad": value}, delete=["void"])
        with pytest.raises(error, match=words):
            w.put_shared("bad", value)
    assert (w.commit({}), w.keys(), w.get("kept")) == (number + 1, ["kept", "void"], 1)


def test_a_shared_key_takes_no_nested_value(w: Worker) -> None:
    refused: list[tuple[object, type[Exception], str]] = [
        ((1, 2), WrongTypeError, r"tuple .* list\(value\)"),
        ({"a": [0, (1,)]}, WrongTypeError, r"at \['a'\]\[1\]: the type tuple"),
        ({1: 2}, WrongTypeError, "keys are str, not int"),
        (collections.Counter("a"), WrongTypeError, r"dict\(value\)"),
        ([b""], WrongTypeError, "a key of its own"),
        ([np.zeros(1)], WrongTypeError, "a key of its own"),
        ([np.float64(1)], WrongTypeError, r"item\(\)"),
        ([float("nan")], InvalidError, r"at \[0\]: .* no nan"),
        ({"a": float("-inf")}, InvalidError, "no -inf"),
    ]
    for value, error, words in refused:
        with pytest.raises(error, match=words):
            w.put_shared("bad", value)


def test_ctl_reads_what_python_commits(w: Worker, sandbox: Sandbox) -> None:
    w.commit({"big": -(2**100), "json": {"a": [None]}, "scalar": np.float64(1.5)})
    said = [sandbox.output("ctl", "get", key, "--rank=0").strip() for key in ("big", "json")]
    assert said == [str(-(2**100)), '{"a":[null]}']
    assert "1.5" in sandbox.output("ctl", "snapshot")


def test_numpy_is_optional(sandbox: Sandbox) -> None:
    program = """if True:
        import sys
        sys.modules["numpy"] = None
        import checkpointd
        w = checkpointd.attach()
        w.commit({"a": None, "b": [1], "c": b"xy"}, patch=[("c", 1, bytearray(b"z"))])
        try:
            w.commit({"d": set()})
        except checkpointd.WrongTypeError:
            print([w.get(key) for key in w.keys()])
    """
    assert "[None, [1], b'xz']" in sandbox.run("--max-restarts 0", sys.executable, "-c", program)
