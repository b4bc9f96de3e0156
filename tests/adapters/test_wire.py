"""The message format and the sequence rules, without sockets."""

import contextlib
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from bandwatch.adapters._zmq._documents import new_run
from bandwatch.adapters._zmq._sequence import Sequencer
from bandwatch.adapters._zmq._subscriber import Backlog
from bandwatch.adapters._zmq._wire import Message, decode, encode
from bandwatch.monitor._contracts._events import EventBatch, Loss, RunEnd
from bandwatch.solver._core._errors import InputError
from tests import rig
from tests.bad_messages import BAD, COLUMN, header

DTYPES = (
    arrays.integer_dtypes()
    | arrays.unsigned_integer_dtypes()
    | arrays.floating_dtypes(sizes=(32, 64))
)
PLAIN = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@given(st.data(), st.integers(0, 20), st.text(max_size=30))
def test_a_message_comes_back_as_it_went(data, rows, run):
    columns = data.draw(
        st.dictionaries(st.text(max_size=9), arrays.arrays(DTYPES, rows), max_size=4)
    )
    batch = EventBatch(columns, 1.7e9, {"bias": 19.3}, 12, run)
    found = decode([bytes(frame) for frame in encode(Message("s", 5, batch, end=True))])
    assert (found.stream, found.sequence, found.end) == ("s", 5, True)
    assert vars(found.batch) | {"columns": 0} == vars(batch) | {"columns": 0}
    assert list(found.batch.columns) == list(columns)
    for name, column in columns.items():
        np.testing.assert_array_equal(found.batch.columns[name], column)
        assert found.batch.columns[name].dtype.name == column.dtype.name


def test_a_message_built_by_hand_from_the_docs_is_read():
    fields = {"version": 1, "stream": "dld", "sequence": 0, "time": 1700000000, "later": "ignored"}
    fields |= {"columns": [{"name": "X", "dtype": "uint16"}], "values": {"sampleBias": 19}}
    batch = decode([msgpack.packb(fields), struct.pack("<2H", 258, 7)]).batch
    assert (batch.columns["X"].tolist(), batch.values) == ([258, 7], {"sampleBias": 19.0})


@pytest.mark.parametrize("name", BAD)
def test_a_bad_message_is_refused_with_its_cause(name):
    frames, words = BAD[name]
    with pytest.raises(InputError, match=words):
        decode(frames)


@settings(max_examples=300)
@given(
    st.dictionaries(
        st.sampled_from([*msgpack.unpackb(header()), "values", "end", "first_event", "run"]),
        PLAIN,
        max_size=2,
    ),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), max_size=2),
    st.lists(st.just(COLUMN) | st.binary(max_size=16), min_size=2, max_size=4),
)
def test_whatever_arrives_is_a_sound_batch_or_an_input_error(changes, flips, frames):
    first = bytearray(header(**changes))
    for at, value in flips:
        first[at % len(first)] = value
    with contextlib.suppress(InputError):
        batch = decode([bytes(first), *frames]).batch
        assert all(len(column) == len(batch) for column in batch.columns.values())
        assert np.isfinite(batch.time)


@pytest.mark.parametrize("columns", [{"a": np.zeros(2), "b": np.zeros(3)}, {"a": np.array(["x"])}])
def test_what_cannot_be_sent_is_refused(columns):
    with pytest.raises(InputError, match="column"):
        encode(Message("s", 0, EventBatch(columns, 0.0)))


def admitted(*messages):
    """For each (stream, run, sequence, time), what is passed on. A number is a wait in seconds."""
    clock, items = rig.Clock(), []
    sequencer = Sequencer(clock)
    for message in messages:
        if isinstance(message, tuple):
            stream, run, sequence, time = message
            batch = EventBatch({"kx": np.zeros(2)}, time, run=run)
            items += sequencer.admit(Message(stream, sequence, batch))
        else:
            clock.sleep(message)
            items += sequencer.settle()
    return [(i.lost_messages, i.rejected_events) if isinstance(i, Loss) else i.run for i in items]


def test_gaps_and_duplicates_are_counted_but_joining_late_is_no_loss():
    messages = [("s", "a", n, n) for n in (40, 41, 45, 45, 41, 46)]
    assert admitted(*messages) == ["a", "a", (3, 0), "a", (0, 2), (0, 2), "a"]


@pytest.mark.parametrize("stream", ["s", "restarted"])
def test_a_restarted_sender_is_believed(stream):
    assert admitted(("s", "a", 90, 1), (stream, "a", 0, 2), (stream, "a", 1, 3)) == ["a"] * 3


@pytest.mark.parametrize("sequence", [2, 7])
def test_a_straggler_of_an_old_run_is_rejected(sequence):
    messages = [("s", "a", 3, 1), ("t", "b", 0, 2), ("s", "a", sequence, 3), ("t", "b", 1, 4)]
    assert admitted(*messages) == ["a", "b", (0, 2), "b"]


A_THEN_B = [("s", "a", 3, 1), ("t", "b", 0, 2)]


@pytest.mark.parametrize(
    ("late", "goes_on"),
    [
        ([("t", "a", 1, 3)], ("t", "b", 2, 4)),
        ([("t", "a", 1, 1), ("t", "a", 2, 1), 60], ("t", "b", 3, 4)),
        ([("t", "a", 0, 3)], ("t", "b", 1, 4)),
        ([("u", "a", 0, 3), 60], ("t", "b", 1, 4)),
        ([("u", "a", 0, 3), ("u", "a", 1, 3), 1], ("u", "b", 2, 4)),
    ],
)
def test_leftovers_of_a_restarted_sender_are_rejected_and_leave_no_gap(late, goes_on):
    rejected = [(0, 2) for message in late if isinstance(message, tuple)]
    assert admitted(*A_THEN_B, *late, goes_on) == ["a", "b", *rejected, "b"]


@pytest.mark.parametrize("stream", ["u", "s", "t"])
def test_a_sender_that_begins_an_earlier_run_again_is_believed_and_loses_nothing(stream):
    again = [(stream, "a", n, 10 + n) for n in range(3)]
    assert admitted(*A_THEN_B, *again[:2], 2) == ["a", "b"]
    assert admitted(*A_THEN_B, *again[:2], 4, again[2]) == ["a", "b", "a", "a", "a"]


def test_an_overloaded_backlog_drops_the_oldest_events_and_counts_them():
    backlog = Backlog(100_000)
    parts = [rig.events_at(np.full(1000, t)) for t in range(10)]
    for item in [Loss("gap", lost_messages=2), *parts, RunEnd()]:
        backlog.put(item)
    loss, *rest = iter(lambda: backlog.get(0), None)
    assert (loss.dropped_events, loss.lost_messages) == (8000, 2)
    assert rest == [*parts[8:], RunEnd()]


@pytest.mark.parametrize(
    "payload",
    [
        b'{"uid": "abcdef012345", "scan_id": 7, "T": NaN}',
        msgpack.packb({"uid": "abcdef012345", "scan_id": 7, "T": np.nan}),
    ],
)
def test_a_start_document_names_a_run(payload):
    run = new_run(b"beamline start " + payload)
    assert (run.name, run.metadata["T"]) == ("scan7-abcdef01", "NaN")
    assert new_run(b"beamline start " + payload, prefix=b"other") is None


def test_a_msgpack_start_document_may_hold_any_keys_and_numpy_values():
    def packed(dtype, data, **more):
        return {b"nd": bool(more), b"type": dtype, b"data": data} | {
            key.encode(): value for key, value in more.items()
        }

    document = {
        "uid": "abcdef012345",
        "scan_id": packed("<i8", struct.pack("<q", 7)),
        "slits": {1: 0.5, (2, 3): None},
        "points": packed("<f4", struct.pack("<2f", 1.5, 2), kind=b"", shape=[1, 2]),
        "objects": packed("|O", BAD["pickle"][0][0], kind=b"O", shape=[1]),
    }
    run = new_run(b" start " + msgpack.packb(document))
    assert (run.name, run.metadata["points"]) == ("scan7-abcdef01", [[1.5, 2.0]])
    assert run.metadata["slits"] == {"1": 0.5, "[2, 3]": None}
    assert run.metadata["objects"] == "an array that is not of plain values"


@pytest.mark.parametrize("message", [b"", b" stop {}", b" novelty {}", b" event \x80\x04"])
def test_other_documents_are_passed_over(message):
    assert new_run(message) is None


@pytest.mark.parametrize("payload", [BAD["pickle"][0][0], b"{}", b"{", b'{"a":' * 100_000, b"\x05"])
def test_an_unusable_start_document_is_refused(payload):
    with pytest.raises(InputError, match="pickle is never read"):
        new_run(b" start " + payload)
