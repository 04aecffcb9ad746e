"""Implements the multi-object particle filter in plain NumPy, for the scenario of `crossing.py`."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from benchmarks import crossing
from benchmarks.crossing import CLUTTER, P_D, P_S, Run


def _messages(miss: ndarray, pair: ndarray, xi: ndarray) -> tuple[ndarray, ndarray]:
    """Runs loopy BP, and returns its messages nu (to objects) and phi (to measurements).

    Args:
        miss: Each object's weight of having no measurement, `[I]`.
        pair: The association weight of each object and measurement, `[I, J]`.
        xi: Each measurement's weight as clutter or a new object, `[J]`.
    """
    nu = np.ones_like(pair)
    for _ in range(1000):
        claims, before = pair * nu, nu
        phi = pair / (miss[:, None] + claims.sum(1, keepdims=True) - claims)
        nu = 1 / (xi + phi.sum(0) - phi)
        if np.allclose(nu, before, 1e-3, 0):
            break
    return nu, phi


def track(run: Run, count: int, seed: int = 0) -> list[Float[ndarray, "declared 2"]]:
    """Tracks the objects of one run.

    Args:
        run: The run to track.
        count: The number of particles for each object.
        seed: The seed of the random draws.

    Returns:
        The positions of the declared objects after each scan, in metres.
    """
    rng = np.random.default_rng(seed)
    positions = []
    # Each object has an existence probability r, particles x and particle weights w.
    r, x, w = np.zeros(0), np.zeros((4, 0, count)), np.zeros((0, count))
    for rows, valid, dt in zip(run.z, run.valid, run.dt, strict=True):
        z = rows[valid].T
        r = P_S * r
        x = crossing.moved(x, rng.normal(size=x[2:].shape), dt) if dt else x
        # One scan has one sensor, so each particle's range and bearing are computed once.
        scan = [z[0, :, None], z[1, :, None], *rows[0, 2:]]
        ratio = P_D * np.exp(crossing.log_likelihood(x[:, :, None], scan)) / CLUTTER
        c = crossing.birth_intensity(z) / CLUTTER
        nu, phi = _messages(1 - r * P_D, r[:, None] * np.einsum("ijn,in->ij", ratio, w), 1 + c)
        w = w * (1 - P_D + np.einsum("ijn,ij->in", ratio, nu))
        r, w = r * w.sum(1) / (r * w.sum(1) + 1 - r), w / w.sum(1, keepdims=True)
        born = c / (1 + c + phi.sum(0))
        old, new = r >= 1e-4, born >= 1e-4
        fresh = crossing.newborn(z[:, new, None], rng.normal(size=(4, new.sum(), count)))
        r, x = np.append(r[old], born[new]), np.hstack([x[:, old], fresh])
        w = np.vstack([w[old], np.full((new.sum(), count), 1 / count)])
        mean = np.einsum("kin,in->ik", x, w)
        positions.append(mean[r > 0.5, :2])
        for i in np.flatnonzero((w**2).sum(1) > 2 / count):
            parents = np.searchsorted(w[i].cumsum()[:-1], (np.arange(count) + rng.random()) / count)
            root = np.linalg.cholesky(np.cov(x[:, i], aweights=w[i], ddof=0) + 1e-9 * np.eye(4))
            shrunk = mean[i, :, None] + 0.91**0.5 * (x[:, i, parents] - mean[i, :, None])
            x[:, i], w[i] = shrunk + 0.3 * root @ rng.normal(size=(4, count)), 1 / count
    return positions
