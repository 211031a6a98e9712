"""Fisher scoring of a twin's likelihood, within the bounds of its unknowns."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from blochscope.models._likelihood import Likelihood, Scores
from blochscope.models._unknowns import OPTIONAL, WHITENING, Unknowns, Values

_OPTIONAL_SIGMAS = 4.0


class Climber:
    """`free` names the unknowns that move."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.free = [name for name in unknowns.table if name not in OPTIONAL]
        self.bounded: dict[str, tuple[float, float]] = {}
        """What the data say, with its error, of each unknown that was last tested and may still be held at zero."""

    def climb(
        self,
        likelihood: Likelihood,
        values: Values,
        levels: int,
        iterations: int,
        scores: Scores | None = None,
    ) -> tuple[Values, float, NDArray[np.float64]]:
        """Bounded Fisher scoring. Returns the point, its log posterior and the last curvature.

        The likelihood has a curved valley, along which χ and the tone trade off. A step along it may end
        up its side, and is then followed by one back to its floor.
        """
        for iteration in range(iterations):
            if iteration or scores is None:
                scores = likelihood.scores(values, self.free, levels)
            gradient, curvature = self.with_prior(scores, values, self.free)
            before = height = scores.log_likelihood + self.unknowns.log_prior(values)
            for trial in self.trials(likelihood, values, levels, gradient, curvature):
                if (reached := likelihood.log_posterior(trial, levels)) > before - 0.5:
                    values, height = trial, reached
                    break
            if height < before + 1:
                break
        return values, height, curvature

    def trials(
        self,
        likelihood: Likelihood,
        values: Values,
        levels: int,
        gradient: NDArray[np.float64],
        curvature: NDArray[np.float64],
    ) -> Iterator[Values]:
        """Ever more cautious places to go next."""
        yield (ahead := self.stepped(values, gradient, curvature))
        there = self.with_prior(likelihood.scores(ahead, self.free, levels), ahead, self.free)
        yield self.stepped(ahead, *there, held=("log_pull",))
        yield self.stepped(values, gradient, curvature, 0.4, held=("log_pull",))
        yield self.stepped(values, gradient, curvature, 0.1)

    def stepped(
        self,
        values: Values,
        gradient: NDArray[np.float64],
        curvature: NDArray[np.float64],
        fraction: float = 1,
        held: Sequence[str] = (),
    ) -> Values:
        """After a Newton step within the bounds."""
        table = [self.unknowns.table[name] for name in self.free]
        scale, low, high = (np.array([getattr(u, name) for u in table]) for name in ("scale", "low", "high"))
        point, root = np.array([values[name] for name in self.free]), np.linalg.cholesky(curvature)
        # No step changes a logarithm by more than 0.7: the quadratic picture does not reach further.
        reach = np.where([name.startswith("log_") or name == "angle" for name in self.free], 0.7 / scale, 10)
        reach = np.where(np.isin(self.free, held), 1e-9, reach)
        bounds = np.maximum((low - point) / scale, -reach), np.minimum((high - point) / scale, reach)
        step = lsq_linear(root.T, np.linalg.solve(root, gradient), bounds, method="bvls").x
        return values | dict(
            zip(self.free, np.clip(point + fraction * step * scale, low, high).tolist(), strict=True)
        )

    def with_prior(
        self, scores: Scores, values: Values, names: Sequence[str]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        table = [self.unknowns.table[name] for name in names]
        stiffness = np.array([(u.scale / u.width) ** 2 + 1e-9 for u in table])
        distance = np.array(
            [(values[name] - u.centre) / u.scale for name, u in zip(names, table, strict=True)]
        )
        return scores.gradient - stiffness * distance, scores.information + np.diag(stiffness)

    def release(self, likelihood: Likelihood, values: Values, levels: int, optional: Sequence[str]) -> Scores:
        """Free each unknown whose score, less what the others can explain, is significant. Returns the free ones'."""
        held = [name for name in optional if name not in self.free]
        names, n = self.free + held, len(self.free)
        scores = likelihood.scores(values, names, levels)
        gradient, curvature = self.with_prior(scores, values, names)
        inside = [i for i, name in enumerate(self.free) if values[name] > self.unknowns.table[name].low]
        explained = np.linalg.solve(curvature[np.ix_(inside, inside)], curvature[inside, n:])
        information = np.diag(curvature[n:, n:] - curvature[n:, inside] @ explained)
        sigmas = (gradient[n:] - gradient[inside] @ explained) / np.sqrt(information)
        errors = [self.unknowns.table[name].scale for name in held] / np.sqrt(information)
        self.bounded = {
            name: (sigma * error, error) for name, sigma, error in zip(held, sigmas, errors, strict=True)
        }
        needed = [name for name, sigma in zip(held, sigmas, strict=True) if abs(sigma) > _OPTIONAL_SIGMAS]
        if set(needed) & set(WHITENING):
            needed = [name for name in held if name in needed or name in WHITENING]
        self.free += needed
        kept = [names.index(name) for name in self.free]
        return Scores(scores.log_likelihood, scores.gradient[kept], scores.information[np.ix_(kept, kept)])
