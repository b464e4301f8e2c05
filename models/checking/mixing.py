"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

They equal ArviZ's, which a test holds. A fit would wait longer for ArviZ to be imported than for most samplers to run.
"""

import numpy as np
from scipy import fft, special


def diagnose(draws: np.ndarray) -> tuple[float, float, float]:
    """R-hat, bulk ESS and tail ESS of draws of shape (chains, draws). For R-hat, a lone chain counts as two."""
    with np.errstate(all="ignore"):
        halves = _split(draws)
        scores, tails = _normal_scores(halves), [halves <= end for end in np.quantile(draws, [0.05, 0.95])]
        bulk, *of_tails = map(_effective_size, [scores, *tails])
        if len(draws) == 1:
            scores = _normal_scores(halves := _split(draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)))
        folded = _normal_scores(np.abs(halves - np.median(halves)))
        return float(np.fmax(_r_hat(scores), _r_hat(folded))), bulk, min(of_tails)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Blom's scores of the ranks among all the chains. Ties share their mean rank."""
    _, place, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[place].reshape(draws.shape)


def _r_hat(chains: np.ndarray) -> float:
    return np.sqrt(chains.mean(axis=1).var(ddof=1) / chains.var(axis=1, ddof=1).mean() + 1 - 1 / chains.shape[1])


def _effective_size(chains: np.ndarray) -> float:
    """Autocorrelations are summed in pairs, which are made to fall, for as long as they are positive (Geyer 1992)."""
    if chains.min() == chains.max():
        return float(chains.size)
    n, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    spectrum = fft.rfft(chains - means, padded := fft.next_fast_len(2 * n, real=True))
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0), padded)[:n] / n
    rho = np.append(1.0, 1 - (covariance[0] * n / (n - 1) - covariance[1:]) / (covariance[0] + means.var(ddof=1)))
    pairs = rho[: (n - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = np.append(pairs[:-1] <= 0, True).argmax()
    rest = rho[2 * last] if pairs[last] >= 0 else max(rho[2 * last], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
