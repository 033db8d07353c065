"""Warnings for arguments that can have no effect on the models that they were given for."""

from collections.abc import Collection, Mapping

from lbsurv.errors import DataWarning, listed, warn
from lbsurv.families.wrappers import MIXTURE
from lbsurv.fitting.options import Options
from lbsurv.model.build import as_mapping


def _can_be_penalised(model: Options) -> bool:
    shapes = set(model.variant.family.generator_shapes)
    return bool(shapes - as_mapping("fixed", model.fixed).keys())


def _idle_penalty(shared: Options, models: Collection[Options]) -> list[str]:
    """A penalty for all models is idle only if it acts on none of them."""
    penalised = [model for model in models if model.penalty]
    idle = [model for model in penalised if not _can_be_penalised(model)]
    if len(idle) < len(penalised):
        idle = [model for model in idle if model.penalty != shared.penalty]
    if not idle:
        return []
    names = listed(dict.fromkeys(model.variant.family.name for model in idle))
    return [
        f"penalty= has no effect on {names}: it acts on a generator's free shapes, such as bpm's a "
        "and b. To shrink the effects of covariates, put them inside ridge()."
    ]


def _idle_start(shared: Options) -> list[str]:
    if not isinstance(shared.start, Mapping):
        return []
    fixed = [name for name in shared.start if name in as_mapping("fixed", shared.fixed)]
    return [f"start= has no effect on {listed(fixed)}, which fixed= holds."] if fixed else []


def _idle_cure_type(shared: Options, models: Collection[Options]) -> list[str]:
    if shared.cure_type == MIXTURE or any(model.variant.cure_type for model in models):
        return []
    return ["cure_type= has no effect, since no model has a cured share. Add cure=True."]


def warn_of_idle_arguments(shared: Options, models: Collection[Options]) -> None:
    """Warn of what the `models`, which are one or several, would be the same without."""
    for text in (
        *_idle_penalty(shared, models),
        *_idle_start(shared),
        *_idle_cure_type(shared, models),
    ):
        warn(text, DataWarning)
