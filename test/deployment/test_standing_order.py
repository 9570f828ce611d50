"""An operator's stop on disk."""

import pytest

from dal_dispatch.deployment.standing_order import FILE, StandingOrder
from dal_dispatch.messages import Order

PAUSE = (Order(action="pause", receipt="é" * 600),)
BOTH = (Order(action="pause", receipt="6"), Order(action="safe", receipt="7", by="owner"))


@pytest.fixture
def bundle(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (tmp_path / "bundle").mkdir()
    return tmp_path / "bundle"


def test_a_stop_stands_until_it_is_cleared(bundle):
    for order in ((), PAUSE, BOTH, ()):
        StandingOrder(bundle).store(order)
        assert StandingOrder(bundle).load() == order
    assert not (bundle.parent / "state").exists()


@pytest.mark.parametrize(
    "text",
    [
        '{"action": "sa',
        "[]",
        "7",
        "\0" * 512,
        '{"action": "resume"}',
        '{"stops": []}',
        '{"stops": [1]}',
    ],
)
def test_a_damaged_file_means_safe(bundle, text):
    (bundle / FILE).write_text(text)
    assert StandingOrder(bundle).load() == (Order(action="safe", by=None),)


def test_under_systemd_a_stop_outlives_the_bundle_being_replaced(bundle, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(bundle.parent / "service"))
    StandingOrder(bundle).store(PAUSE)
    (bundle / FILE).unlink()
    assert StandingOrder(bundle).load() == PAUSE


def test_a_bundle_that_cannot_be_written_uses_the_state_folder_or_says_so(bundle):
    bundle.rmdir()
    bundle.touch()  # not even root can write into this
    stored = StandingOrder(bundle)
    (bundle.parent / "state").touch()
    stored.store(PAUSE)
    assert "would not outlive a restart" in stored.problem
    (bundle.parent / "state").unlink()
    stored.store(PAUSE)
    assert (stored.problem, StandingOrder(bundle).load()) == ("", PAUSE)
