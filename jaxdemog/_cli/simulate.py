import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.errors import InputError, listing
from . import common
from .common import Output

if TYPE_CHECKING:
    from ..models import Model


def simulate(
    model_file: Annotated[
        Path | None, typer.Argument(metavar="[MODEL]", help="A TOML file with a model, in place of --fertility.")
    ] = None,
    fertility: Annotated[
        list[str] | None,
        typer.Option(
            help='A force such as "hadwiger(2.1, 28, 5.5)". Give one for all parities, or repeat it by parity.'
        ),
    ] = None,
    mortality: Annotated[str | None, typer.Option(help='A force such as "makeham(5e-5, 0.09, 1e-3)".')] = None,
    women: Annotated[int, typer.Option("--women", "-n", min=1, help="How many lives to draw.")] = 1000,
    ages: Annotated[str, typer.Option(help="The ages at which they start and end.")] = "15:50",
    cohort: Annotated[float | None, typer.Option(help="Their date of birth, for a column of calendar time.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same lives.")] = 0,
    output: Output = None,
    dtype: common.Dtype = "float64",
    verbose: common.Verbose = False,
) -> None:
    """Draw individual life histories from a model, as a table of episodes."""
    from .. import models
    from .._jobs.records.simulate import simulate

    if (model_file is None) == (not fertility) or (model_file is not None and mortality is not None):
        raise InputError("Give either a MODEL file, or --fertility with an optional --mortality.")
    if model_file is not None:
        model = _read_model(model_file)
    else:
        births, deaths = _parsed(fertility), _parsed(mortality)
        model = models.age(births[0], deaths) if len(births) == 1 else models.parity(births, deaths)
    start: dict[str, Any] = {} if cohort is None else {"cohort": cohort}
    common.emit(simulate(model, women, *common.age_range(ages), seed=seed, dtype=dtype, **start), output)


def _parsed(value: Any) -> Any:
    """Text as forces, and keys such as "single -> married" as pairs, at any depth."""
    from .expressions import parse_force

    if isinstance(value, dict):
        keys = [tuple(part.strip() for part in key.split("->")) if "->" in key else key for key in value]
        return dict(zip(keys, map(_parsed, value.values()), strict=True))
    if isinstance(value, list):
        return [_parsed(item) for item in value]
    return parse_force(value) if isinstance(value, str) else value


def _read_model(path: Path) -> "Model":
    """The file's keys are the arguments of the builder that its key `model` names."""
    import inspect

    from .. import models

    builders = {"age": models.age, "parity": models.parity, "marital": models.marital}
    builders |= {"first_birth": models.first_birth, "general": models.Model}
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"Cannot read {path}: {error}. It must be a TOML file in UTF-8.") from None
    if (kind := str(given.pop("model", None))) not in builders:
        raise InputError(f'{path} needs a line such as model = "parity". Choose from {listing(builders)}.')
    signature = inspect.signature(builders[kind])
    try:
        signature.bind(**given)
    except TypeError as error:
        raise InputError(f"{path}: {error}. A {kind} model takes {listing(signature.parameters)}.") from None
    try:
        return builders[kind](**{key: value if key == "dead" else _parsed(value) for key, value in given.items()})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
