"""What `SamplerStep` and `LogLikelihood` rely on PyMC and PyTensor to do."""

import pickle

import cloudpickle
import numpy as np
import pytest

import hazardry as hz
from brute_force import DATA
from catalogue import ordinary
from hazardry.core import compat
from hazardry.samplers.chains import Sampler
from hazardry.samplers.steps import SamplerStep

pm = compat.pymc()
pytestmark = [
    pytest.mark.both_versions,
    pytest.mark.filterwarnings("ignore::hazardry.HazardryWarning", "ignore:.*fork.*:DeprecationWarning"),
]


class Witness(Sampler):
    """Reports where its chain began, the draws and the warm-up draws since, and a random number."""

    stats = ("tuning",)

    def __init__(self, variable):
        self.variable = variable

    def initial_point(self, rng):
        raise NotImplementedError

    def begin(self, point, rng):
        return np.array([point[self.variable][0], 0.0, 0.0, 0.0])

    def advance(self, state, rng, n_draws, tuning):
        state[1:] = state[1] + 1, state[2] + tuning, rng.random()
        return {self.variable: state[None].copy(), "tuning": np.array([tuning])}


def sample(model, step, **options):
    options = {"tune": 3, "chains": 3, "cores": 1, "random_seed": 1, "progressbar": False} | options
    return pm.sample(3, model=model, step=step, compute_convergence_checks=False, **options)


@pytest.mark.parametrize("names", ["a", "ab"], ids=["alone", "compound"])
def test_every_chain_starts_afresh_and_tunes_even_if_the_step_was_used_before(names):
    with pm.Model() as model:
        for name in names:
            pm.Flat(name, shape=4)
    steps = [SamplerStep([value], Witness(value.name), model=model) for value in model.value_vars]
    starts, random = [{name: np.full(4, chain, float) for name in names} for chain in range(3)], []
    for options in ({}, {"cores": 2, "mp_ctx": "fork"}, {}):
        posterior = sample(model, steps, initvals=starts, **options).posterior
        draws = np.array([posterior[name] for name in names])
        for own in draws:
            assert own[..., :3].tolist() == [[[chain, n, 3] for n in (4, 5, 6)] for chain in range(3)]
        random.append(draws[..., 3])
    assert len(np.unique(random[0])) == random[0].size
    np.testing.assert_array_equal(random[1:], [random[0]] * 2)
    assert not sample(model, steps, tune=0).posterior["a"][..., 2].any()


def test_a_step_sees_natural_values_and_begins_again_only_when_they_were_moved():
    with pm.Model() as model:
        pm.HalfFlat("a", shape=4)
    step = SamplerStep(model.value_vars, Witness("a"), model=model)
    point, stats = step.step(step.step({"a_log__": np.log(np.full(4, 7.0))})[0])
    np.testing.assert_allclose(np.exp(point["a_log__"][:2]), [7, 2])
    assert stats == [{"tuning": 1.0}]
    point["a_log__"] = point["a_log__"] + np.log(2)
    np.testing.assert_allclose(np.exp(step.step(point)[0]["a_log__"][:2]), [14, 1])


@pytest.mark.parametrize(
    "build",
    [
        lambda d: hz.DirichletSurvival("Interval(left, right) ~ x", d),
        lambda d: hz.BetaProcessAalen("Surv(t, e) ~ x", d),
        lambda d: hz.LogisticCox("Surv(t, e) ~ x", d),
    ],
    ids=["dirichlet", "aalen", "logistic"],
)
def test_a_used_step_repeats_its_draws_after_pickling_and_in_workers(build):
    """Spawned workers get the step as this pickle. Forked ones hand it a point in shared memory."""
    model = build(ordinary(30))
    own, steps = model.pymc_model, model.step()
    first = model.result(sample(own, steps)).posterior
    assert model.result(sample(own, steps, cores=2, mp_ctx="fork")).posterior.equals(first)
    assert model.result(sample(*pickle.loads(cloudpickle.dumps((own, steps))))).posterior.equals(first)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["CVM", "NUMBA"])
def test_likelihoods_of_one_size_are_neither_merged_nor_served_from_a_cache(mode):
    import pytensor
    import pytensor.tensor as pt

    eta, point = pt.dvector(), np.linspace(-1, 1, len(DATA))
    priors = [hz.BetaProcess(rate=rate) for rate in (0.5, 1.0)]
    terms = [hz.models.BetaProcessLikelihood("Surv(time, event) ~ 1", DATA, prior=p)(eta) for p in priors]
    expected = [term.eval({eta: point}, mode="FAST_COMPILE") for term in terms]
    assert abs(expected[0] - expected[1]) > 0.1
    np.testing.assert_allclose(pytensor.function([eta], terms, mode=mode)(point), expected)
    apart = [pytensor.function([eta], term, mode=mode) for term in terms]
    np.testing.assert_allclose([function(point) for function in apart], expected)
