"""An experiment's settings: a YAML file, with presets and single keys laid over it."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from torchbnp.base.errors import InputError
from torchbnp.base.options import ColumnNames, Kernels, Number, Options, Positive, Precision, Probability, Seed
from torchbnp.base.yaml_text import MOST_BYTES, block_text, parse_yaml
from torchbnp.data.reading.column_types import Code, from_names
from torchbnp.data.reading.formats.text import decode, read_bytes
from torchbnp.data.reading.settings import Reading
from torchbnp.experiment.slurm import Slurm
from torchbnp.fisheries.settings import Exports, Peels, SurveySettings
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.model import Model
from torchbnp.modelling.registry import SHIPPED, model_type

Settings = dict[str, Any]

MAIN_MODEL = "main"
WRITTEN = "# The settings of this run, with all defaults filled in."
NEEDS = "# It was made with code from: "  # a comment in a run's settings, which is only ever shown

# A mapping laid over one of these replaces it: merging would keep columns, levels or a data source meant to go.
REPLACED_WHOLE = {
    "data", "where", "columns", "covariates", "external", "outcomes", "levels", "regimes", "future", "models",
}  # fmt: skip
NAMED_BY_KIND = {"weights", "priors", "effects", "errors", "distribution", "increments", "stationary"}
SOURCE_KEYS = {"path", "dataset", "simulator", "seed", "simulated"}


class Data(Reading):
    """Exactly one of a file, a named data set, or a simulator with its seed. A bare string is a path.

    `simulated` marks a file as made up, so that the results say so.
    """

    path: str | None = None
    dataset: (
        Literal[
            "galaxy",
            "ocean_perch",
            "hake",
            "sardine",
            "drinking",
            "cholesterol",
            "schoolgirls",
            "nile",
            "penguins",
            "voters",
            "placements",
            "engel",
            "grunfeld",
        ]
        | None
    ) = None
    simulator: Literal["rockfish", "trawl_survey", "regimes", "random_effects", "hearing", "visits"] | None = None
    seed: Seed = 0
    simulated: bool | None = None

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if [self.path, self.dataset, self.simulator].count(None) != 2:
            raise ValueError("give exactly one of 'path', 'dataset' and 'simulator'")
        return self


Effort = Annotated[Number, Field(gt=0, le=1)]


class Refit(Options):
    """A further fit, with `effort` times the main run's sweeps, or of its budget if it chooses its own length."""

    effort: Effort = 0.1

    def sampler(self, main: Sampler) -> Sampler:
        """As many warm-up iterations and draws as the main run, but closer together."""
        if not (length := main.length):
            return main.model_copy(update={"max_minutes": self.effort * main.max_minutes})
        thin = math.ceil(length.thin * self.effort)
        share = min(1.0, length.thin * self.effort / thin)
        warmup, draws = (max(math.ceil(share * count), min(count, 50)) for count in (length.warmup, length.draws))
        return Sampler(chains=main.chains, warmup=warmup, draws=draws, thin=thin, adaptive=main.adaptive)


class _BriefSampler(Sampler):
    """A mean score needs few draws."""

    first_look: ClassVar[int] = 320


class Holdout(Refit):
    """Refit without `fraction` of the rows, and score the refit on them."""

    fraction: Probability = 0.2

    def sampler(self, main: Sampler) -> Sampler:
        return _BriefSampler(**dict(super().sampler(main)))


class Alternatives(Refit):
    """Other `models` to rank with the main one by LPML. Each has a name, and the settings in which it differs."""

    effort: Effort = 1
    models: dict[str, dict[str, Any]] = Field(min_length=1, max_length=20)


class MaturityModel(Options):
    """The maturity model, to fit before dynamic ordinal regression and on its columns. It chooses its own length.

    max_minutes: its own budget. The other keys are those of `kind: maturity`.
    """

    sampling_weight: str | None = None
    effects: Literal["gaussian", "dirichlet"] | None = None
    monotone: bool | None = None
    priors: dict[str, Positive] | None = None
    max_minutes: Positive = Sampler().max_minutes


class Experiment(Options):
    title: str = "torchbnp run"
    seed: Seed = 0
    data: Data
    by: ColumnNames | None = None
    model: SerializeAsAny[Model]
    sampler: Sampler = Sampler()
    holdout: Holdout | None = None
    alternatives: Alternatives | None = None
    maturity_model: MaturityModel | None = None
    exports: Exports | None = None
    retrospective: Peels | None = None
    interval: Probability = 0.9
    figures: bool = True
    vector_figures: Literal["pdf", "svg", False] = "pdf"
    kernels: Kernels = "auto"
    precision: Precision = "float64"
    checkpoint_seconds: Positive = 20
    memory_limit_gb: Positive | None = None
    slurm: Slurm | None = None

    @field_validator("model", mode="before")
    @classmethod
    def _choose_model(cls, settings: Any) -> Any:
        if isinstance(settings, Model):
            return settings
        if not isinstance(settings, Mapping) or "kind" not in settings:
            raise ValueError("should be a mapping with a 'kind', such as mixture")
        return model_type(settings["kind"]).model_validate(settings)

    @model_validator(mode="after")
    def _check_sampler_suits_model(self) -> Self:
        for model in (self.model, *self.other_models().values()):
            if self.sampler.adaptive:
                model.check_adaptive(self.sampler.adaptive)
        return self

    @field_validator("maturity_model", mode="before")
    @classmethod
    def _from_switch(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

    @model_validator(mode="after")
    def _check_survey_settings(self) -> Self:
        model = self.model
        for key in ("exports", "retrospective"):
            if getattr(self, key) and not (isinstance(model, SurveySettings) and model.covariate_of_type("years")):
                raise ValueError(f"'{key}' needs an ogive: the kind maturity or dynamic_ordinal, with an age in years")
        self.maturity_experiment()
        return self

    @property
    def export_settings(self) -> Exports:
        return self.exports or Exports()

    def maturity_experiment(self) -> Self | None:
        """The run that `maturity_model` asks for. It takes dynamic ordinal regression with an age or a length."""
        model, wanted = self.model, self.maturity_model
        if not (wanted and isinstance(model, SurveySettings) and model.kind == "dynamic_ordinal"):
            return None
        names = [name for kind in ("years", "continuous") if (name := model.covariate_of_type(kind))]
        if not names:
            return None
        shared = {name: getattr(model, name) for name in SurveySettings.model_fields if name != "kind"}
        shared["covariates"] = {name: model.covariates[name] for name in names}
        shared["thresholds_from"] = {name: start for name, start in model.thresholds_from.items() if name in names}
        try:
            own = model_type("maturity")(**shared, **wanted.model_dump(exclude={"max_minutes"}, exclude_none=True))
        except InputError as error:
            raise InputError(f"maturity_model: {error}") from None
        chains = {"chains": self.sampler.chains} if self.sampler.has_chains else {}
        changes = {"title": f"{self.title}: the maturity model", "model": own, "maturity_model": None}
        changes |= {"sampler": Sampler(max_minutes=wanted.max_minutes, **chains), "alternatives": None}
        return self.model_copy(update=changes)

    def other_models(self) -> dict[str, Model]:
        """An alternative of another `kind` shares no settings with the main model."""
        main, models = self.model.model_dump(mode="json"), {}
        for name, changes in self.alternatives.models.items() if self.alternatives else ():
            try:
                if name == MAIN_MODEL:
                    raise InputError("that name stands for the main model")
                kind = changes.get("kind", self.model.kind)
                models[name] = model_type(kind)(**(_overlay(main, changes) if kind == self.model.kind else changes))
            except InputError as error:
                raise InputError(f"alternatives.models.{name}: {error}") from None
        return models

    def of_group(self, group: Mapping[str, Code]) -> Self:
        title = f"{self.title}: {', '.join(f'{name} {value}' for name, value in group.items())}"
        return self.model_copy(update={"title": title, "by": None, "data": self.data.within(group)})

    def to_settings(self) -> Settings:
        length = self.sampler.length
        filled = self.with_lengths(length._asdict()) if length else self
        left_open = {} if self.sampler.has_chains else {"sampler": {"chains"}}
        return filled.model_dump(mode="json", exclude_none=True, exclude=left_open)

    def with_lengths(self, lengths: Mapping[str, int]) -> Self:
        return self.model_copy(update={"sampler": self.sampler.model_copy(update=lengths)})

    def to_yaml(self) -> str:
        return block_text(self.to_settings())


def load_experiment(
    path: Path, presets: Sequence[Path] = (), assignments: Sequence[str] = (), data: Path | None = None
) -> Experiment:
    """Later settings win: the file, then each preset, then each KEY=VALUE, then `data`."""
    settings: Settings = {}
    needs: list[str] = []
    for file in (path, *presets):
        text, guess = decode(read_bytes(file, 4 * MOST_BYTES), file)
        if guess:
            warnings.warn(f"{file} is not UTF-8, and was read as {guess}.", stacklevel=2)
        needs += [line.removeprefix("# ") for line in text.splitlines() if line.startswith(NEEDS)]
        layer = parse_yaml(text, str(file))
        if not isinstance(layer, dict):
            raise InputError(f"{file} should hold a mapping of keys, such as 'sampler:'")
        if text.startswith(WRITTEN):
            layer = _as_it_began(layer)
        settings = _overlay(settings, _with_absolute_path(layer, file.parent))
    for assignment in assignments:
        settings = _assign(settings, assignment)
    if data is not None:
        settings = _with_file(settings, str(data))
    try:
        return Experiment(**{str(key): value for key, value in _with_absolute_path(settings, Path()).items()})
    except InputError as error:
        hints = needs if "unknown kind" in str(error) else []
        raise InputError("\n".join([f"in the settings of {path}:", str(error), *hints])) from None


def parse_reading(assignments: Sequence[str]) -> Settings:
    """The `data` settings among KEY=VALUE assignments, for a command that has no experiment."""
    settings: Settings = functools.reduce(_assign, assignments, {"data": {}})
    if len(settings) > 1 or not isinstance(settings["data"], dict):
        raise InputError("here --set takes only keys under data, such as data.missing=[-999]")
    return settings["data"]


def _as_it_began(stored: Settings) -> Settings:
    """A run's own settings, with the defaults of its time for any keys that have been added since."""
    model = stored.get("model")
    if not (isinstance(model, dict) and isinstance(model.get("kind"), str) and model["kind"] in SHIPPED):
        return stored
    return stored | {"model": {**model_type(model["kind"]).before_correction, **model}}


def _with_file(settings: Settings, path: str) -> Settings:
    """Another file takes the place of the data's source, and is read by the same settings."""
    kept = _as_mapping("data", settings.get("data")).items()
    return settings | {"data": {key: value for key, value in kept if key not in SOURCE_KEYS} | {"path": path}}


def _with_absolute_path(settings: Settings, folder: Path) -> Settings:
    data = settings.get("data")
    data = {"path": data} if isinstance(data, str) else data
    if not isinstance(data, dict) or not isinstance(data.get("path"), str):
        return settings
    return settings | {"data": data | {"path": str((folder / Path(data["path"]).expanduser()).resolve())}}


def _overlay(base: Settings, layer: Settings, parent: str = "") -> Settings:
    merged = dict(base)
    for key, value in layer.items():
        only_reading = key == "data" and isinstance(value, dict) and not SOURCE_KEYS & set(value)
        merges = only_reading or (isinstance(value, dict) and key not in REPLACED_WHOLE)
        merged[key] = _overlay(_as_mapping(key, base.get(key), parent), value, key) if merges else value
    return merged


def _as_mapping(key: str, value: Any, parent: str = "") -> Settings:
    """What further keys are laid over. A short form must not lose its meaning when they are."""
    if parent in ("columns", "covariates", "external", "outcomes") and isinstance(value, str):
        return {"type": value}
    if key == "data" and isinstance(value, str):
        return {"path": value}
    if key == "response_type" and isinstance(value, str):
        return {"type": value}
    if (key in NAMED_BY_KIND or parent == "factor_effects") and isinstance(value, str):
        return {"kind": value}
    if key in ("columns", "covariates", "external"):
        value = from_names(value)
    if key == "outcomes" and isinstance(value, list):
        value = {str(name): {} for name in value}
    if key == "regimes" and isinstance(value, int | list):
        value = {str(name): {} for name in (range(1, min(value, 100) + 1) if isinstance(value, int) else value)}
    return value if isinstance(value, dict) else {}


def _assign(settings: Settings, assignment: str) -> Settings:
    dotted, equals, text = assignment.partition("=")
    keys = dotted.strip().split(".")
    if not equals or not all(keys):
        raise InputError(f"--set needs KEY=VALUE, such as sampler.chains=8; got '{assignment}'")
    if keys == ["data", "path"]:
        return _with_file(settings, text)

    def assigned(mapping: Settings, rest: list[str], parent: str) -> Settings:
        key, *deeper = rest
        if not deeper:
            return mapping | {key: parse_yaml(text, f"--set {dotted}")}
        return mapping | {key: assigned(_as_mapping(key, mapping.get(key), parent), deeper, key)}

    return assigned(settings, keys, "")
