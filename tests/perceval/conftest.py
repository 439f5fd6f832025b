"""Fixtures for tests that meet a stand-in server through Perceval's own client."""

import random
from contextlib import ExitStack

import numpy as np
import pytest

from pennylane_fockgrad.perceval.jobs import connection, dispatch


@pytest.fixture
def serve(monkeypatch):
    """Give a function that starts a `StandIn`, with Perceval seeded and cut off from its setup."""
    pcvl = pytest.importorskip("perceval")
    from stand_in import StandIn

    pcvl.random_seed(11)
    random.seed(11)
    np.random.seed(11)
    monkeypatch.setattr(pcvl.ARemoteConfig, "_get_remote_config", lambda *_: None)
    for config in (pcvl.RemoteConfig, pcvl.ScalewayConfig):
        monkeypatch.delenv(config.get_token_env_var(), raising=False)
        monkeypatch.setattr(config, "_token", None)
    monkeypatch.setattr(connection, "FIRST_RETRY_SECONDS", 0.002)
    monkeypatch.setattr(connection, "OUTAGE_SECONDS", 0.3)
    monkeypatch.setattr(dispatch, "POLL_SECONDS", (0.001, 0.02))
    monkeypatch.setattr(dispatch, "GRACE_SECONDS", 0.6)
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(StandIn(**options))
