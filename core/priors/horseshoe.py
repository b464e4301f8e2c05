"""The regularised horseshoe, as users write it."""

from dataclasses import dataclass

from hazardry.core.checks import positive


@dataclass(frozen=True)
class Horseshoe:
    """A `coef_prior` for many covariates of which few matter: it shrinks small effects hard and large ones little.

    For one standard deviation of covariate j, the coefficient is normal with 1 / variance = 1 / (τ λ_j)² + 1 / c². Each
    λ_j is half-Cauchy(1), τ is half-Cauchy(τ0), and c² is inverse gamma, so that large effects have a t prior with
    4 degrees of freedom. With p coefficients and D events, τ0 = expected / ((p - expected) √D).

    Parameters
    ----------
    expected
        A guess at how many coefficients are clearly not 0. By default a fifth of them.
    slab_scale
        The scale of that t prior.

    References
    ----------
    Piironen and Vehtari (2017). Sparsity information and regularization in the horseshoe and other shrinkage priors.
    Electronic Journal of Statistics 11, 5018-5051.

    Examples
    --------
    >>> Horseshoe(expected=3)
    Horseshoe(expected=3.0, slab_scale=2.0)
    """

    expected: float | None = None
    slab_scale: float = 2.0

    def __post_init__(self) -> None:
        if self.expected is not None:
            object.__setattr__(self, "expected", positive("expected", self.expected))
        object.__setattr__(self, "slab_scale", positive("slab_scale", self.slab_scale))
