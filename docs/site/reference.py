"""The pages that are made from the code: the API, the keys of an experiment, and the bibliography."""

import inspect
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel

import torchbnp
from torchbnp.data.reading.column_types import ColumnType
from torchbnp.experiment.config import Experiment
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.grouping import GroupFits
from torchbnp.modelling.model import Model
from torchbnp.models.mixed.fit import MixedFit
from torchbnp.models.mixed.multilevel.fit import MultilevelFit
from torchbnp.models.mixture.normal_fit import NormalMixtureFit
from torchbnp.reporting.sources import SOURCES

# The rest of these two classes is for a model's author, and is in the page on models of one's own.
FOR_USERS = {
    Model: ["fit", "simulate_prior", "prior_distributions"],
    Fit: ["summary", "plot", "report", "extend", "estimates", "criteria", "pointwise", "save", "to_arviz"],
}
OWN_FITS = ("torchbnp.models.", "torchbnp.fisheries.", "torchbnp.modelling.regression_mixture_fit")
PUBLIC = [getattr(torchbnp, name) for name in torchbnp.__all__]
MODELS = [each for each in PUBLIC if inspect.isclass(each) and issubclass(each, Model)]
FUNCTIONS = [each for each in PUBLIC if inspect.isfunction(each)]


def documented_classes() -> list[type]:
    plain = [model for model in MODELS if model not in (torchbnp.Mixture, torchbnp.LinearMixedModel)]
    last = [NormalMixtureFit, MixedFit, MultilevelFit, *(model.model_construct().fit_type() for model in plain)]
    fits = [each for fit in last for each in fit.__mro__[::-1] if each.__module__.startswith(OWN_FITS)]
    return [Model, *MODELS, Fit, *dict.fromkeys(fits), GroupFits, torchbnp.MixtureEstimator]


def methods_of(owner: type) -> list[Any]:
    if owner in FOR_USERS:
        return [getattr(owner, name) for name in FOR_USERS[owner]]
    hooks = [*(set(dir(Fit)) - {"predict"}), "response_mixtures"] if issubclass(owner, Fit) else ()
    own = [each for name, each in vars(owner).items() if name[0] != "_" and name not in hooks]
    return [] if owner in MODELS else [each for each in own if inspect.isfunction(each) and "sklearn" not in str(each)]


def api_page() -> str:
    parts = ["# Python reference", "A method's example goes on from its class's, after `import torchbnp`."]
    for owner in documented_classes():
        bases = [f"`{base.__name__}`" for base in owner.__mro__[1:] if base in documented_classes()]
        parts += [f"## {owner.__name__}", f"It also has the methods of {', '.join(bases)}." if bases else ""]
        parts += [_call(owner) if owner in MODELS else "", _markdown(owner)]
        for method in methods_of(owner):
            parts += [f"### {method.__name__}", _call(method), _markdown(method)]
    parts.append("## Functions")
    for function in FUNCTIONS:
        parts += [f"### {function.__name__}", _call(function), _markdown(function)]
    return "\n\n".join(filter(None, parts))


def keys_page() -> str:
    parts = ["# Keys of an experiment", "Each model's page says what its keys mean. Set any with `--set KEY=VALUE`."]
    sections = {"Every experiment": ("", Experiment)}
    sections |= {f"kind: {model.model_fields['kind'].default}": ("model.", model) for model in MODELS}
    for title, (prefix, settings) in sections.items():
        rows = dict.fromkeys(_rows(settings, prefix, ()))
        parts += [f"## {title}", "\n".join(["| Key | Default | Choices |", "| --- | --- | --- |", *rows])]
    return "\n\n".join(parts)


def bibliography_page() -> str:
    return "\n".join(["# Bibliography\n", *(f"- {each}" for each in sorted(SOURCES.values()))])


def _call(function: Any) -> str:
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"`{function.__name__}{plain}`"


def _markdown(documented: Any) -> str:
    text = re.sub(r"^(\w+(, \w+)*): ", r"- `\1`: ", inspect.cleandoc(documented.__doc__), flags=re.M)
    return re.sub(r"(^>>> .*\n?)+", lambda found: f"```python\n{found[0].replace('>>> ', '')}\n```", text, flags=re.M)


def _rows(settings: type[BaseModel], prefix: str, within: tuple[type, ...]) -> Iterator[str]:
    for name, field in settings.model_fields.items():
        parts = list(_parts(field.annotation))
        default = "required" if field.is_required() else field.get_default(call_default_factory=True)
        shown = "" if isinstance(default, BaseModel) or default in (None, {}, [], ()) else default
        choices = ", ".join(f"`{each}`" for part in parts if get_origin(part) is Literal for each in get_args(part))
        if name == "type" and issubclass(settings, ColumnType):
            choices = ", ".join(f"`{each}`" for each in settings.choices())
        yield f"| `{prefix}{name}` | {str(shown).lower() if isinstance(shown, bool) else shown} | {choices} |"
        step = ".NAME." if any(get_origin(part) is dict for part in parts) else "."
        for part in parts:
            if inspect.isclass(part) and issubclass(part, BaseModel) and part not in (*within, Model):
                yield from _rows(part, prefix + name + step, (*within, settings))


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for each in get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]:
        yield from _parts(each)
