"""The keywords that `fit` hands on to `pm.sample`. Each one takes effect or is refused."""

import inspect
from typing import Any

from hazardry.core import compat
from hazardry.core.errors import DataError, listing

_FOR_NUTS = ("target_accept", "nuts", "nuts_sampler", "nuts_sampler_kwargs", "init", "n_init", "jitter_max_retries")
_NOT_FOR_NUTPIE = ("callback", "trace", "initvals", "init", "n_init", "jitter_max_retries", "mp_ctx", "step")
_WITHOUT_EFFECT = {"idata_kwargs": None, "discard_tuned_samples": True, "keep_warning_stat": False}
"""Keywords that shape an ArviZ object, which a fit does not keep; and the value of each that asks for nothing."""


def check_sample_options(options: dict[str, Any], is_nuts: bool) -> None:
    """Refuse a keyword that `pm.sample` would mistake for the name of a step, or that would have no effect."""
    if not options:
        return
    if (engine := options.get("nuts_sampler")) in ("numpyro", "blackjax") or options.get("backend") == "jax":
        raise DataError('fit() does not run on JAX, which cannot call its likelihoods. Use nuts_sampler="nutpie".')
    if not is_nuts and (for_nuts := [name for name in _FOR_NUTS if name in options]):
        raise DataError(
            f'{listing(for_nuts)} is for NUTS, which this fit does not use. Drop it, or pass method="nuts".'
        )
    if not options.get("return_inferencedata", True):
        raise DataError("fit() needs return_inferencedata=True. For a bare trace, call pm.sample with model.step().")
    if lost := [name for name, idle in _WITHOUT_EFFECT.items() if (options.get(name, idle) or None) != (idle or None)]:
        raise DataError(
            f"{listing(lost)} would have no effect, since a fit keeps only the draws. fit.to_arviz() adds the log "
            "likelihood and other groups. For PyMC's own object, call pm.sample on model.pymc_model."
        )
    if engine == "nutpie":
        if unused := [name for name in _NOT_FOR_NUTPIE if name in options] + compat.lost_on_nutpie(options):
            raise DataError(f'nutpie does not take {listing(unused)} here. Drop that, or use nuts_sampler="pymc".')
    elif "nuts_sampler_kwargs" in options and not compat.is_pymc_6():
        raise DataError('nuts_sampler_kwargs is for nuts_sampler="nutpie". Give options of PyMC\'s NUTS as nuts={...}.')
    known = {*inspect.signature(compat.pymc().sample).parameters, "target_accept", "nuts"} - {"model", "kwargs"}
    if unknown := [name for name in options if name not in known]:
        raise DataError(
            f"fit() has no option {listing(unknown)}. It takes draws, chains, tune, cores, random_seed, method, "
            "progressbar, and the keywords of pm.sample. Options about the data go to the model itself."
        )


def nuts_options(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """A model's options for NUTS, less those that clash with the user's. nutpie finds its own starts."""
    clashing = ["target_accept"] * ("target_accept" in given.get("nuts", {}))
    clashing += ["init", "initvals"] * (given.get("nuts_sampler") == "nutpie")
    return {name: value for name, value in defaults.items() if name not in clashing}
