"""The time from an animal's first capture to its last, beside what it would be in a closed population."""

import numpy as np

OPEN = (
    "animals' captures lie too close together in time for a closed population, so the abundance is likely too high.",
    'Use fewer occasions, or wa.OpenPopulation with variant="popan".',
)
_MOST_ANIMALS, _WARM_UP = 1500, 20


def shuffled_spans(histories: np.ndarray, count: int, seed: int) -> tuple[float, np.ndarray]:
    """The mean span of the animals caught twice or more, and that of `count` shuffles which keep both margins.

    In each, the animals pair off and deal out anew the captures that only one of them has (Strona and others 2014).
    """
    random = np.random.default_rng(seed)
    caught = random.permutation(histories[histories.sum(axis=1) > 1] > 0)[:_MOST_ANIMALS]
    if (pairs := len(caught) // 2) < 1:
        return 0.0, np.zeros(count)
    spans = []
    for _ in range(1 + _WARM_UP + count):
        spans.append((caught.shape[1] - 1 - caught[:, ::-1].argmax(axis=1) - caught.argmax(axis=1)).mean())
        caught = random.permutation(caught)
        one, other = caught[:pairs], caught[pairs : 2 * pairs]
        both, either = one & other, one ^ other
        rank = np.where(either, random.uniform(size=one.shape), 2.0).argsort(axis=1).argsort(axis=1)
        own = rank < (one & either).sum(axis=1, keepdims=True)
        one[:], other[:] = both | own, both | (either & ~own)
    return spans[0], np.round(spans[1 + _WARM_UP :], 12)


def plainly_open(histories: np.ndarray) -> bool:
    seen, due = shuffled_spans(histories, 100, 0)
    return bool(due.std() > 1e-9 and seen < due.mean() - 4 * due.std())
