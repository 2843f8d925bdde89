"""One column's missing values given the others, each as the row of a patient who has a value.

Both models are fitted to a new bootstrap of the patients, without which Rubin's variance would be
too small.
"""

import numpy as np

_DONORS = 5
# The precision of a weak normal prior on standardised coefficients, which keeps them finite when
# a level is predicted perfectly.
_PRIOR = 1 / 2.5**2


def standardised(columns: np.ndarray) -> np.ndarray:
    """With a constant first, and without those that do not vary."""
    spread = columns.std(axis=0)
    varying = spread > 1e-10 * np.abs(columns).max(axis=0)
    centred = (columns - columns.mean(axis=0))[:, varying] / spread[varying]
    return np.column_stack([np.ones(len(columns)), centred])


def by_matching(
    known: np.ndarray, target: np.ndarray, wanted: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Predictive mean matching in a bootstrap sample. Gives places in `known`.

    Drawing only the coefficients, as is usual, leaves the donors the same in every set. Where the
    predictors are weak, the sets then hardly differ.
    """
    sample = random.integers(len(known), size=len(known))
    rows = known[sample]
    estimate = np.linalg.pinv(rows.T @ rows, 1e-9, hermitian=True) @ (target[sample] @ rows)
    fitted, predicted = rows @ estimate, wanted @ estimate

    order = np.argsort(fitted)
    ranked, width = fitted[order], min(2 * _DONORS, len(order))
    first = (np.searchsorted(ranked, predicted) - _DONORS).clip(0, len(order) - width)
    distances = np.abs(ranked[first[:, None] + np.arange(width)] - predicted[:, None])
    rank = random.integers(min(_DONORS, width), size=len(wanted))
    chosen = ranked[first + np.argsort(distances)[np.arange(len(wanted)), rank]]
    # Patients with one prediction are equally near, however many they are.
    slack = 1e-10 * np.ptp(ranked)
    tied = np.searchsorted(ranked, chosen - slack), np.searchsorted(ranked, chosen + slack, "right")
    return sample[order[random.integers(*tied)]]


def by_levels(
    known: np.ndarray, target: np.ndarray, wanted: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Multinomial regression under a Bayesian bootstrap. Gives places in `known`."""
    _, examples, codes = np.unique(target, return_index=True, return_inverse=True)
    chances = _chances(wanted, _multinomial(known, codes, random.exponential(size=len(known))))
    drawn = (chances.cumsum(axis=1)[:, :-1] < random.random((len(wanted), 1))).sum(axis=1)
    return examples[drawn]


def _chances(rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    scores = rows @ coefficients.T
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _multinomial(rows: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The posterior mode. Each level has coefficients, so that none is shrunk towards the first."""
    (count, size), levels = rows.shape, codes.max() + 1
    observed, each = np.eye(levels)[codes], np.arange(levels)
    prior = np.tile(np.append(1e-4, np.full(size - 1, 2 * _PRIOR)), (levels, 1))
    found = np.zeros((levels, size))
    found[:, 0] = np.log(weights @ observed)

    def loss(at: np.ndarray) -> float:
        own = _chances(rows, at)[np.arange(count), codes]
        return np.sum(prior * at**2) / 2 - weights @ np.log(own + 1e-300)

    best = loss(found)
    for _ in range(50):
        chances = _chances(rows, found)
        slope = (weights[:, None] * (observed - chances)).T @ rows - prior * found
        spread = (chances[:, :, None] * rows[:, None, :]).reshape(count, -1)
        weighted = weights[:, None] * spread
        curvature = np.diag(prior.ravel()) - weighted.T @ spread
        blocks = curvature.reshape(levels, size, levels, size)
        blocks[each, :, each, :] += (weighted.T @ rows).reshape(levels, size, size)
        step = np.linalg.solve(curvature, slope.ravel()).reshape(levels, size)
        while not (lower := loss(found + step)) <= best + 1e-9:
            step /= 2
        found, gain, best = found + step, best - lower, lower
        if gain < 0.01:
            break
    return found
