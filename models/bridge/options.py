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
    nested = [options.get(name) or {} for name in ("nuts", "nuts_sampler_kwargs", "compile_kwargs")]
    is_jax = any(some.get("backend") == "jax" for some in (options, *nested))
    if (engine := options.get("nuts_sampler")) in ("numpyro", "blackjax") or is_jax:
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


def check_var_names(asked: Any, needed: list[str], model: Any) -> None:
    """Refuse a `var_names` that the draws could not satisfy, or that would leave out what a fit is made from."""
    names = [asked] if isinstance(asked, str) else list(asked)
    if unknown := [name for name in names if name not in {variable.name for variable in model.unobserved_RVs}]:
        raise DataError(f"var_names has {listing(unknown)}, which pymc_model does not draw.")
    if lacking := [name for name in needed if name not in names]:
        raise DataError(
            f"var_names lacks {listing(lacking)}, which a fit needs. It can leave out only a pm.Deterministic that "
            "you added. To look at fewer variables, select them from fit.to_arviz()."
        )


def nuts_options(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The user's options, as this PyMC spells them, over a model's own for NUTS. nutpie finds its own starts."""
    if given.get("nuts_sampler") == "nutpie":
        defaults = {name: value for name, value in defaults.items() if name not in ("init", "initvals")}
    groups = {name: dict(given.get(name) or {}) for name in ("nuts", "nuts_sampler_kwargs")}  # PyMC edits them
    options = {name: value for name, value in given.items() if name not in groups}
    names = [*groups["nuts"], *groups["nuts_sampler_kwargs"], *{"target_accept"} & set(options)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"{listing(twice)} is given twice among the options of NUTS. Give it once.")
    for name, group in groups.items():
        if "target_accept" in group:
            options["target_accept"] = group.pop("target_accept")
        if group:
            keyword = name if name == "nuts" else compat.nuts_keyword()
            options[keyword] = options.get(keyword, {}) | group
    return defaults | options
