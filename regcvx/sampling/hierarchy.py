"""The two hierarchical models of Section 4: what they cover, and how (λ, δ, γ) enter."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from regcvx.errors import UnsupportedError
from regcvx.geometry.pieces import Norms, Quadratic, Sphere
from regcvx.inputs.arrays import Array, as_number
from regcvx.inputs.columns import HYPERPARAMETERS
from regcvx.inputs.evidence import warn_of_repeats
from regcvx.objective import Objective
from regcvx.sampling.conditionals import Gamma, draw_delta, draw_gamma

Setting = Gamma | float | None  # sampled, fixed at a value, or left as in the model
_WRITTEN = re.compile(r"Gamma\(shape=(.+?), rate=(.+?)\)|([^, ]+)")  # one of them, in `settings`


class Sums(NamedTuple):
    """All that the hyperparameters' conditionals need of x, beside the dimension of its face."""

    misfits: list[float]  # each likelihood's ‖A x − b‖², at λ = 1
    squared: float  # ‖L x‖², at δ = 1
    f: float

    @classmethod
    def at(cls, objective: Objective, x: Array, penalty: Array | None = None) -> "Sums":
        """Return the sums at x. Pass f(x) as the `penalty`, in an array, if it is known."""
        misfits = [np.sum((b.matrix @ x - b.target) ** 2) / b.level for b in objective.likelihoods]
        prior = objective.prior
        squared = float(np.sum((prior.matrix @ x) ** 2)) / prior.level if prior else 0.0
        f = float(objective.function.penalty(x) if penalty is None else penalty[0])
        return cls(misfits, squared, f)


@dataclass(frozen=True)
class Hierarchy:
    """The values travel as an array: each likelihood's λ, δ, and the strength."""

    noise_precision: tuple[Setting, ...]
    prior_precision: Setting
    strength: Setting

    @classmethod
    def checked(cls, objective: Objective, noise: Any, *given: Any) -> "Hierarchy":
        count = len(objective.likelihoods)
        each: Any = (
            noise
            if objective.joint and np.iterable(noise) and not isinstance(noise, str)
            else [noise] * count
        )
        if len(each) != count:
            raise ValueError(
                f"noise_precision must be one setting or {count} of them, got {len(each)}"
            )
        settings = tuple(_setting("noise_precision", value) for value in each)
        hierarchy = cls(settings, *map(_setting, HYPERPARAMETERS[1:], given))
        hierarchy._check_model(objective)
        hierarchy._check_terms(objective)
        for setting, block in zip(settings, objective.likelihoods, strict=True):
            if isinstance(setting, Gamma):
                warn_of_repeats(block.matrix, block.target)
        return hierarchy

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Hierarchy":
        """Return the hierarchy that a chain's `settings` describe."""

        def read(shape: str, rate: str, word: str) -> Setting:
            if shape:
                return Gamma(float(shape), float(rate))
            return None if word == "None" else float(word)

        noise, prior, strength = (
            [read(*parts) for parts in _WRITTEN.findall(settings[name])] for name in HYPERPARAMETERS
        )
        return cls(tuple(noise), prior[0], strength[0])

    @property
    def sampled(self) -> list[str]:
        settings = (self.noise_precision, [self.prior_precision], [self.strength])
        named = zip(HYPERPARAMETERS, settings, strict=True)
        return [name for name, each in named if any(isinstance(value, Gamma) for value in each)]

    @property
    def settings(self) -> dict[str, str]:
        texts = (
            ", ".join(map(str, self.noise_precision)),
            str(self.prior_precision),
            str(self.strength),
        )
        return dict(zip(HYPERPARAMETERS, texts, strict=True))

    @property
    def scales_prior(self) -> bool:
        return isinstance(self.prior_precision, Gamma) or isinstance(self.strength, Gamma)

    def _check_model(self, objective: Objective) -> None:
        if self.prior_precision is not None and self.strength is not None:
            raise UnsupportedError(
                "give prior_precision or strength, not both: the (λ, δ) model has strength √δ"
            )
        if self.prior_precision is not None and objective.prior is None:
            raise UnsupportedError("prior_precision needs a posterior with a GaussianPrior")
        if isinstance(self.prior_precision, Gamma) and objective.prior:
            if objective.prior.target.any():
                raise UnsupportedError(
                    "sampling prior_precision needs c = 0, but the GaussianPrior has an offset"
                )
        elif isinstance(self.strength, Gamma) and objective.prior:
            raise UnsupportedError(
                "the (λ, γ) model has no Gaussian prior: remove the GaussianPrior, or sample "
                "prior_precision in place of strength"
            )

    def _check_terms(self, objective: Objective) -> None:
        function = objective.function.flat
        if function.opaque:
            raise UnsupportedError(f"gibbs needs every term's rows, but {function.obstacles}")
        if self.scales_prior and (names := function.terms_with(Norms, Sphere, Quadratic)):
            cause = (
                "acts on the moduli of a complex x"
                if objective.grid.is_complex
                else ("has 2-norms or the like, as isotropic TV and groups do")
            )
            if not function.curved:
                cause = "is quadratic"
            raise UnsupportedError(
                f"sampling {self.sampled[-1]} needs a polyhedral regularizer, and "
                f"{' + '.join(names)} {cause}. The paper's argument covers only polyhedral terms. "
                f"With {self.sampled[-1]} fixed, noise_precision alone can be sampled"
            )
        named = zip(function.names, function.pieces, function.penalizing, strict=True)
        shifted = list(
            dict.fromkeys(name for name, piece, rows in named if piece.offset[rows].any())
        )
        if shifted and self.scales_prior:
            raise UnsupportedError(
                f"sampling {self.sampled[-1]} needs a positively homogeneous penalty, and "
                f"{' + '.join(shifted)} has an offset or an intercept"
            )
        if isinstance(self.strength, Gamma) and not (
            penalty_rows(objective).any() or objective.extended.table.function.tilted
        ):
            raise UnsupportedError(
                f"sampling strength needs a penalty for it to multiply, got {function.description}"
            )

    def fixed_values(self, objective: Objective) -> Array:
        """Sampled hyperparameters have the model's own values."""
        levels = (block.level for block in objective.likelihoods)
        own = (*levels, objective.prior.level if objective.prior else 1.0, 1.0)
        given = (*self.noise_precision, self.prior_precision, self.strength)
        values = np.array(
            [g if isinstance(g, float) else o for g, o in zip(given, own, strict=True)]
        )
        if self.prior_precision is not None:
            values[-1] = values[-2] ** 0.5
        return values

    def given(
        self, objective: Objective, sums: Sums, dimension: float, rng: np.random.Generator | None
    ) -> Array:
        """Return the hyperparameters given x's sums: a draw, or with no `rng` a centre."""
        values, f = self.fixed_values(objective), sums.f
        for k, gamma in enumerate(self.noise_precision):
            if isinstance(gamma, Gamma):
                shape = objective.likelihoods[k].evidence / 2 + gamma.shape
                values[k] = draw_gamma(rng, shape, sums.misfits[k] / 2 + gamma.rate)
        if isinstance(gamma := self.prior_precision, Gamma):
            values[-2] = draw_delta(rng, gamma, dimension, sums.squared, f)
            values[-1] = values[-2] ** 0.5
        if isinstance(gamma := self.strength, Gamma):
            if f + gamma.rate <= 0:
                raise UnsupportedError(
                    f"sampling strength needs f(x) ≥ 0, but a maximum or a linear term makes "
                    f"it {f:.3g} at a draw"
                )
            values[-1] = draw_gamma(rng, dimension + gamma.shape, f + gamma.rate)
        return values


def at(objective: Objective, values: Array) -> Objective:
    """The objective at these hyperparameters."""
    return objective.at_levels(values[:-1], values[-1])


def penalty_rows(objective: Objective) -> Array:
    """Which entries of a sign vector shape a penalty."""
    table = objective.extended.table
    return table.patterns.from_pieces(dict(enumerate(table.function.penalizing))).astype(bool)


def _setting(name: str, value: Any) -> Setting:
    if value is None or isinstance(value, Gamma):
        return value
    if isinstance(value, tuple | list | str):
        raise TypeError(f"{name} must be an rc.Gamma(shape, rate), a number or None, got {value!r}")
    return as_number(name, value, zero=name == "strength")
