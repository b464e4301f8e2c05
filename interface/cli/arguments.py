"""Priors and options typed on the command line. They are parsed as literals, and never run."""

import ast
from typing import Any

from hazardry.core import compat
from hazardry.core.errors import DataError
from hazardry.core.priors.horseshoe import Horseshoe
from hazardry.core.priors.tail import Tail

_COEFFICIENT_PRIORS = ("Cauchy", "HalfNormal", "Laplace", "Logistic", "Normal", "StudentT", "Uniform")
_SD_PRIORS = ("Exponential", "Gamma", "HalfCauchy", "HalfNormal", "HalfStudentT", "LogNormal")


def keywords(text: str) -> dict[str, Any]:
    """`rate=0.05, guess=expon(scale=30), ties=breslow` as a dict. A call is a SciPy distribution."""
    call = _parse(f"f({text})", text)
    if call.args or any(item.arg is None for item in call.keywords):
        raise DataError(f"Write {text!r} as NAME=VALUE, with commas between several.")
    return {str(item.arg): _value(item.value, text) for item in call.keywords}


def option(text: str) -> dict[str, Any]:
    """One `NAME=VALUE`, whose value is text unless it reads as a literal."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise DataError(f"Write --option {text!r} as NAME=VALUE.")
    if name == "tail":
        return {name: tail(value)}
    try:
        return keywords(f"{name.replace('-', '_')}={value}")
    except DataError:
        return {name.replace("-", "_"): value}


def prior(kind: Any, texts: list[str]) -> Any:
    """A prior of some class from its arguments, or a dict of them if each text starts with `TERM:`."""
    priors = {}
    for text in texts:
        term, _, arguments = text.rpartition(":")
        inner = arguments.strip().removeprefix(kind.__name__)
        try:
            priors[term.strip()] = kind(**keywords(inner[1:-1] if inner.startswith("(") else inner))
        except TypeError as error:
            raise DataError(f"{kind.__name__} takes {', '.join(kind.__dataclass_fields__)}; got {text!r}.") from error
    if len(priors) < len(texts) or ("" in priors and len(priors) > 1):
        raise DataError('Give --prior once for all terms, or once for each as "TERM: ARGS".')
    return priors.get("", priors)


def tail(text: str) -> Any:
    """A `Tail` from its arguments. The word "prior" stands for itself."""
    return text if text == "prior" else prior(Tail, [text])


def coefficient_prior(texts: list[str]) -> Any:
    """One prior for all the coefficients, or a dict of them if each text starts with `TERM:`."""
    parts = [text.rpartition(":") for text in texts]
    priors = {term.strip(): _coefficient_prior(prior.strip()) for term, _, prior in parts}
    if len(priors) < len(texts) or ("" in priors and len(priors) > 1):
        raise DataError('Give --coef-prior once for all terms, or once for each as "TERM: PRIOR".')
    return priors.get("", priors)


def sd_prior(texts: list[str]) -> dict[str, Any]:
    """A dict of distributions from texts such as `centre: HalfNormal(0.3)`."""
    priors = {}
    for term, _, text in (one.rpartition(":") for one in texts):
        call = _parse(text, text)
        name = {known.lower(): known for known in _SD_PRIORS}.get(getattr(call.func, "id", "").lower())
        if name is None or not term.strip() or term.strip() in priors:
            raise DataError(f'Give --sd-prior once for each term, as "TERM: PRIOR", with {", ".join(_SD_PRIORS)}.')
        priors[term.strip()] = _call(getattr(compat.pymc(), name).dist, call, text)
    return priors


def labels(texts: list[str]) -> dict[str, str]:
    """A report's words from texts such as `sex = 1: Men`."""
    if not all(":" in text for text in texts):
        raise DataError('Write --label as "NAME: WORDS", such as "rx: Treatment" or "sex = 1: Men".')
    return {name.strip(): words.strip() for name, _, words in (text.partition(":") for text in texts)}


def _coefficient_prior(text: str) -> Any:
    if text in ("flat", "jeffreys"):
        return text
    call = _parse(text, text)
    if getattr(call.func, "id", "").lower() == "horseshoe":
        return _call(Horseshoe, call, text)
    name = {known.lower(): known for known in _COEFFICIENT_PRIORS}.get(getattr(call.func, "id", "").lower())
    if name is None:
        raise DataError(
            f"--coef-prior takes flat, jeffreys or one of {', '.join(_COEFFICIENT_PRIORS)}, Horseshoe; got {text!r}."
        )
    return _call(getattr(compat.pymc(), name).dist, call, text)


def _parse(source: str, text: str) -> ast.Call:
    try:
        node = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        node = None
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        raise DataError(
            f'{text!r} cannot be read. Examples: --prior "rate=0.05, prior_size=10", --coef-prior "Normal(0, 1)".'
        )
    return node


def _value(node: ast.expr, text: str) -> Any:
    from scipy import stats

    if isinstance(node, ast.Name):
        return {"true": True, "false": False}.get(node.id.lower(), node.id)
    if isinstance(node, ast.Call):
        family = getattr(stats, getattr(node.func, "id", ""), None)
        if not isinstance(family, stats.rv_continuous):
            raise DataError(
                f"In {text!r}, only a continuous distribution of scipy.stats may be called, such as expon(scale=30)."
            )
        return _call(family, node, text)
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError) as error:
        raise DataError(f"In {text!r}, values must be numbers, words or lists.") from error


def _call(function: Any, call: ast.Call, text: str) -> Any:
    try:
        return function(
            *map(ast.literal_eval, call.args), **{str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        )
    except (ValueError, TypeError) as error:
        raise DataError(f"The distribution in {text!r} cannot be built: {error}") from error
