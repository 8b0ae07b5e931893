import threading

from walleye_ad.inference import threads


def test_a_slow_first_fit_explains_itself_and_goes_on_saying_so(monkeypatch):
    said, twice = [], threading.Event()

    def hear(words, **_):
        said.append(words)
        if len(said) == 2:
            twice.set()

    monkeypatch.setattr(threads, "print", hear, raising=False)
    monkeypatch.setattr(threads, "_PATIENCE", 0.0)
    monkeypatch.setattr(threads, "_REMINDER", 0.01)
    with threads.explaining_delay("a new shape"):
        assert twice.wait(60)
    assert "compiling" in said[0]
    assert "still at work" in said[1]
