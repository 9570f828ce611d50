"""Formats, names and seals. These need no node."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rclpy.validate_full_topic_name import validate_full_topic_name

from dal_dispatch.deployment import names
from dal_dispatch.messages import (
    Commands,
    Confirmation,
    Forecast,
    Measurement,
    Order,
    Packet,
    Rejected,
    Setpoints,
)
from dal_dispatch.ros.wire import codec
from dal_dispatch.ros.wire.signing import MOST_SENDERS, Signer, Signers, Stale

QUICK = settings(derandomize=True, max_examples=150, deadline=None, database=None)
LINKS = [("a", "b"), ("b", "c")]
PACKET = Packet(
    "a",
    7,
    2**62,
    3,
    11,
    12,
    5,
    4,
    np.array([1.5, -2.0]),
    Confirmation(0.25, 2**63),
    frozenset(LINKS[1:]),
    True,
    True,
    2,
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


def test_a_packet_survives_the_wire():
    data = codec.pack(PACKET, 99, LINKS)
    packet, serial = codec.unpack(data, "a", LINKS)
    assert (len(data), serial, packet.values.tolist()) == (PACKET.size, 99, [1.5, -2.0])
    assert packet._replace(values=None) == PACKET._replace(values=None)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda d: d[:-3], "wrong size"),
        (lambda d: d[:9], "wrong size"),
        (lambda d: b"XX" + d[2:], "wrong version"),
        (lambda d: d[:2] + b"\1" + d[3:], "mixed releases.*older"),  # 1.0.0 and 1.1.0 wrote 1
        (lambda d: d[:2] + bytes([d[2] + 1]), "mixed releases.*newer"),  # whatever else it holds
    ],
)
def test_a_damaged_packet_is_named(spoil, fault):
    with pytest.raises(Rejected, match=fault):
        codec.unpack(spoil(codec.pack(PACKET, 1, LINKS)), "a", LINKS)


@QUICK
@given(st.integers(0, PACKET.size - 1), st.binary(max_size=9))
def test_any_damage_gives_a_packet_or_a_rejection(place, junk):
    data = codec.pack(PACKET, 1, LINKS)
    with contextlib.suppress(Rejected):
        assert codec.unpack(data[:place] + junk + data[place + 4 :], "a", LINKS)[0].cuts <= {*LINKS}


@QUICK
@given(st.sampled_from([*vars(Measurement(run=1, step=1, profile_step=1))]), JSON)
def test_any_json_gives_a_finite_measurement_or_a_rejection(key, value):
    text = json.dumps({"format": 1, "run": 1, "step": 1, "profile_step": 1, key: value})
    with contextlib.suppress(Rejected):
        assert json.dumps(vars(codec.from_json(text, Measurement)), allow_nan=False)


def test_a_switch_survives_the_wire():
    commands = Commands(subsystem="a", run=1, step=0, setpoint_kw={}, stopped=True)
    assert codec.from_json(codec.to_json(commands), Commands).stopped is True


@pytest.mark.parametrize(
    "message", [Forecast(profiles={}, earlier="keep"), Order(action="safe", by="owner")]
)
def test_an_optional_choice_survives_the_wire(message):
    assert codec.from_json(codec.to_json(message), type(message)) == message


def test_json_names_its_units_and_tolerates_new_keys():
    message = Setpoints(
        subsystem="é",
        run=1,
        step=2,
        setpoint_kw={"g": 1.5},
        shed_kw={},
        outcome="converged",
        rounds=3,
        residuals_kw=[],
    )
    content = json.loads(codec.to_json(message))
    assert (content["format"], content["setpoint_kw"]) == (1, {"g": 1.5})
    assert codec.from_json(json.dumps(content | {"later": 1}), Setpoints) == message


@QUICK
@given(st.text(min_size=1), st.text(min_size=1))
def test_any_names_give_distinct_legal_topics(one, other):
    assert validate_full_topic_name(f"/dal/{names.link_topic(one, other)}")
    assert (names.slug(one) == names.slug(other)) == (one == other)


def test_plain_names_are_kept():
    assert names.link_topic("s1", "north_2") == "s1/to/north_2"


def introduce(one, other):
    """The greeting by which `one` learns the nonce of `other`."""
    with pytest.raises(Stale) as first:
        other.check("there", b"x", one.seal("there", b"x"))
    one.check("back", b"", other.seal("back", b"", answering=first.value))


def test_a_seal_binds_key_topic_content_and_turn():
    a, b = Signer(b"k" * 32), Signer(b"k" * 32)
    introduce(a, b)
    seal = a.seal("t", b"10 kW")
    for arguments in (
        ("t", b"99 kW", seal),
        ("u", b"10 kW", seal),
        ("t", b"10 kW", b""),
        ("t", b"x", Signer(b"j" * 32).seal("t", b"x")),
    ):
        with pytest.raises(Rejected, match="forged"):
            b.check(*arguments)
    b.check("t", b"10 kW", seal)
    with pytest.raises(Rejected, match="replayed"):
        b.check("t", b"10 kW", seal)


def test_nothing_from_before_a_restart_of_either_end_is_accepted():
    a, b = Signer(b"k" * 32), Signer(b"k" * 32)
    introduce(a, b)
    b.check("t", b"1", a.seal("t", b"1"))
    withheld = a.seal("t", b"2")
    with pytest.raises(Rejected, match="replayed"):
        Signer(b"k" * 32).check("t", b"2", withheld)

    restarted = Signer(b"k" * 32)
    introduce(restarted, b)
    b.check("t", b"3", restarted.seal("t", b"3"))
    with pytest.raises(Rejected, match="replayed"):
        b.check("t", b"2", withheld)


def known_sender(receiver):
    sender = Signer(b"k" * 32)
    with pytest.raises(Stale) as first:
        receiver.check("t", b"", sender.seal("t", b""))
    sender.check("back", b"", *receiver.seals("back", b"", answering=first.value))
    return sender


def test_a_second_sender_does_not_retire_the_first_and_both_are_answered():
    plant = Signers(b"k" * 32)
    senders = [known_sender(plant), known_sender(plant)]
    for sender in senders * 2:
        plant.check("t", b"safe", seal := sender.seal("t", b"safe"))
        with pytest.raises(Rejected, match="replayed"):
            plant.check("t", b"safe", seal)
    for sender, seal in zip(senders, plant.seals("back", b"taken"), strict=True):
        sender.check("back", b"taken", seal)


def test_nothing_of_a_forgotten_sender_can_be_played_back():
    plant = Signers(b"k" * 32)
    seal = known_sender(plant).seal("t", b"resume")
    plant.check("t", b"resume", seal)
    for _ in range(MOST_SENDERS):
        known_sender(plant)
    for _ in range(2):
        with pytest.raises(Stale):
            plant.check("t", b"resume", seal)
    assert len(plant.seals("back", b"x")) == MOST_SENDERS
