import pytest


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    monkeypatch.setattr("bayes_rl.posterior.pooled.fitting.usual_size", lambda seen: (4, 20))
