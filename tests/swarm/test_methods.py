import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from optdesign.errors import InputError
from optdesign.swarm import CSO, DE, METHODS, PSO, HybridPSO, ImprovedPSO
from optdesign.swarm.loop import resolve


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: resolve("csoma"), "Did you mean 'cso-ma'"),
        (lambda: resolve(CSO), r"write CSO\(\)"),
        (lambda: resolve(None), "must be a name"),
        (lambda: resolve(min), "must be a name"),
        (lambda: CSO(mutation=2), "Did you mean 'mutations'"),
        (lambda: replace(METHODS["pso-c"], intertia=1), "Did you mean 'inertia'"),
        (lambda: CSO(40), "by name"),
        (lambda: CSO(size=1), "size must be an integer of at least 2"),
        (lambda: CSO(size=10.5), "integer"),
        (lambda: CSO(mutations=True), "integer"),
        (lambda: CSO(phi=np.nan), "phi must be a number"),
        (lambda: DE(size=3), "at least 4"),
        (lambda: DE(scale=0.5), "a pair"),
        (lambda: HybridPSO(crossover=(0.5, 2)), "from 0 to 1"),
        (lambda: ImprovedPSO(patience=0), "at least 1"),
        (lambda: PSO(inertia="0.6"), "a number"),
        (lambda: PSO(ordered_weights="no"), "True or False"),
        (lambda: PSO(constriction=True), "above 4"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_names_may_be_in_the_capitals_of_the_papers():
    assert resolve("CSO-MA") == CSO()


def test_resolving_twice_changes_nothing(method):
    optimizer = resolve(method)
    assert resolve(optimizer) is optimizer


def test_the_defaults_cannot_be_changed():
    with pytest.raises(TypeError):
        METHODS["de"] = CSO()
    with pytest.raises(FrozenInstanceError):
        METHODS["de"].size = 5


def test_optimizers_can_be_hashed_and_sent_to_other_processes():
    optimizers = {*METHODS.values(), DE(scale=[0.5, 0.6], size=np.int64(8))}
    assert pickle.loads(pickle.dumps(optimizers)) == optimizers
