import threading
from contextlib import nullcontext

import pytest

from walleye_ad.engine.programs.background import compiling, wait_for_background
from walleye_ad.models import delay


@pytest.mark.parametrize("busy", [compiling, nullcontext])
def test_a_slow_fit_shows_signs_of_life_and_speaks_of_compiling_only_if_it_is(busy, monkeypatch):
    said, thrice = [], threading.Event()

    def hear(words, **_):
        said.append(words)
        if len(said) == 3:
            thrice.set()

    wait_for_background()
    monkeypatch.setattr(delay, "print", hear, raising=False)
    monkeypatch.setattr(delay, "PATIENCE", 0.0)
    monkeypatch.setattr(delay, "REMINDER", 0.0)
    with busy(), delay.explaining_delay():
        assert thrice.wait(60)
    assert ["compil" in words for words in said[:3]] == [busy is compiling, False, False]
    assert "still at work" in said[1]
