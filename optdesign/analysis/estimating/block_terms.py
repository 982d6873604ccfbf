"""Fixed blocks as further parameters, for responses such as categories and survival times."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.estimating.families import vector_likelihood
from optdesign.analysis.estimating.runs import Runs
from optdesign.analysis.estimating.structured import Dependence, spans
from optdesign.combinations import Feature, present, refuse
from optdesign.errors import InputError
from optdesign.symbolic import Model, from_spec, to_spec


def require_fixed_blocks(model: Model, dependence: Dependence) -> None:
    """Refuse any other structure for a family that is not fitted through its mean."""
    likelihood = vector_likelihood(model)
    refuse({Feature.FIT}, present(VECTORS_IN_RANDOM_BLOCKS=likelihood and dependence.random))
    refuse(present(VECTOR_RESPONSE=likelihood, CORRELATED=dependence.correlation is not None))
    if likelihood is None:
        raise InputError(
            f"A family of your own, such as {model.family}, is fitted to independent runs alone. "
            "Leave out the structure, and write the blocks into the formula."
        )


def with_block_terms(
    runs: Runs, data: Data, dependence: Dependence, theta: Array
) -> tuple[Model, Data, dict[str, list[str]]]:
    """The model with an effect of each block, its data, and the parameters of each stratum."""
    model, spec, likelihood = runs.model, to_spec(runs.model), vector_likelihood(runs.model)
    assert likelihood is not None
    at = runs.x, theta[None]
    rows, loadings = (
        np.concatenate(f(*at)[0]) for f in (runs.kernel.information, runs.kernel.loadings)
    )
    key = {"mean": "mean", "ode": "observe", "glm": "formula"}[spec["kind"]]
    texts = [spec[key]] if key == "formula" else list(spec[key])
    each = np.array(likelihood.shifts(len(texts) // len(model.responses)).tolist(), dtype=int)
    shifts: Index = np.kron(np.eye(len(model.responses), dtype=int), each)
    factors, terms = dict[str, Array](), dict[str, list[str]]()
    contrasts = dependence.contrasts(np.arange(len(data.y)), spans(rows, loadings))
    for name, columns in contrasts.items():
        terms[name] = []
        for column in columns.T:
            factors[factor := f"block_{len(factors) + 1}_"] = column
            for place, shifted in enumerate(shifts.T):
                terms[name].append(effect := factor if key == "formula" else f"{factor}{place}_")
                for row in np.flatnonzero(shifted):
                    texts[row] += f" + {effect}" + f" * {factor}" * (key != "formula")
    spec[key] = texts[0] if key == "formula" else texts
    if key != "formula":
        effects = [effect for some in terms.values() for effect in some]
        own = [name for name in model.parameters if name in spec.get("parameters", ())]
        spec["factors"] = [*spec["factors"], *factors]
        spec |= {"parameters": [*own, *effects]} if own else {}
    spec.pop("order", None)
    return from_spec(spec), replace(data, points=data.points | factors), terms
