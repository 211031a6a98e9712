"""The random kicks of trajectories. A heterodyne measurement along n gives two, at one rate g:

    √(g dt) (n − (n·r) r) from what it learns, and √(g dt) n × r from the phase.

Their covariance is linear in N = g dt n nᵀ, so N follows from a linear solve, and g and n from its
largest eigenvalue. Every function takes any leading dimensions.
"""

import numpy as np

from blochscope.analysis._drift import propagator
from blochscope.analysis._moments import PAIRS, Sums

PLANES = {"yz": (1, 2), "xz": (0, 2), "xy": (0, 1)}
_PAIR_OF = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_BASIS = np.equal(_PAIR_OF, np.arange(6)[:, None, None]).astype(float)
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3))


def scatter(steps: Sums) -> Sums:
    """Σ e eᵀ, where e is what a linear fit of r′ to r leaves over."""
    return (
        steps[..., 4:, 4:]
        - steps[..., 4:, :4] @ np.linalg.pinv(steps[..., :4, :4], 1e-10, True) @ steps[..., :4, 4:]
    )


def kick_covariance(strength: Sums, count: Sums, second: Sums, fourth: Sums) -> Sums:
    """Summed over steps, from N (…, 3, 3) and the sums of 1, r rᵀ and r r r r."""
    learnt = count[..., None, None] * strength - second @ strength - strength @ second
    learnt = learnt + np.einsum("...ijkl,...kl->...ij", fourth, strength)
    return learnt + np.einsum("aki,blj,...ab,...kl->...ij", _CROSS, _CROSS, strength, second, optimize=True)


def seen_in_yz(rate: Sums, axis: Sums, drift: Sums) -> tuple[Sums, Sums]:
    """The tilt and the g dt of the paper: of the kick near the origin, in the yz plane, at the end of its bin."""
    _, y, z = np.moveaxis((propagator(drift, 0.5) @ axis[..., None])[..., 0], -1, 0)
    return np.arctan2(y, z), rate * (y**2 + z**2)


def fit_diffusion(central: Sums, quartic: Sums, drift: Sums) -> tuple[Sums, Sums, Sums]:
    """g dt (…), n (…, 3) with n_z ≥ 0, and g dt from each of `PLANES` alone (…, 3).

    A kick falls in the middle of its bin on average, so the drift of the half bin after it is undone.
    """
    forward, back = propagator(drift, 0.5), propagator(drift, -0.5)
    found = back @ scatter(central) @ back.mT
    second = forward @ central[..., 1:4, 1:4] @ forward.mT
    fourth = quartic[..., _PAIR_OF[:, :, None, None], _PAIR_OF]
    for _ in range(4):
        fourth = np.einsum("...ijkl,...ai->...jkla", fourth, forward)
    sums = (central[..., 0, 0], second, fourth)
    responses = np.stack([kick_covariance(unit, *sums)[..., *PAIRS.T] for unit in _BASIS], axis=-1)
    strength = (np.linalg.pinv(responses) @ found[..., *PAIRS.T, None])[..., _PAIR_OF, 0]
    sizes, directions = np.linalg.eigh(strength)
    axis = directions[..., -1] * np.where(directions[..., 2:, -1] < 0, -1, 1)
    unit = kick_covariance(axis[..., :, None] * axis[..., None, :], *sums)
    by_plane = []
    for plane in PLANES.values():
        seen, expected = (part[..., plane, :][..., plane] for part in (found, unit))
        by_plane.append((seen * expected).sum(axis=(-2, -1)) / ((expected**2).sum(axis=(-2, -1)) + 1e-300))
    return sizes[..., -1], axis, np.stack(by_plane, axis=-1)
