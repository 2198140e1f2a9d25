"""The pydantic base class of recipes, dataset descriptions and model configs, and checks of keyword arguments."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic.fields import FieldInfo

from zoo.utils.errors import ZooError, suggest_name

T = TypeVar("T")
S = TypeVar("S", bound="Settings")

OneOrMore = Annotated[list[T], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])]
"""A list field that also accepts a single item."""


class Settings(BaseModel):
    """A frozen model that rejects unknown keys. A key set to None takes its default, unless the field allows None."""

    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True, protected_namespaces=())

    @classmethod
    def parse(cls: type[S], content: Any, source: object) -> S:
        """Validate `content`, or raise a `ZooError` that names `source` and the first problem."""
        if "format" in cls.model_fields and isinstance(content, Mapping):
            version = content.get("format")
            newest = cls.model_fields["format"].default
            if isinstance(version, int) and version > newest:
                raise ZooError(
                    f"{source}: has format {version}, and this release reads up to {newest}. Upgrade nadir-zoo."
                )
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            raise ZooError(f"{source}: {_describe_first_error(error)}") from None

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, content: Any) -> Any:
        if not isinstance(content, Mapping):
            return content
        fields = cls.model_fields
        for key in content:
            if key not in fields:
                raise ValueError(f"unknown key {key!r}. {suggest_name(key, fields)}")
        return {key: value for key, value in content.items() if value is not None or _allows_none(fields[key])}


def _allows_none(field: FieldInfo) -> bool:
    return field.annotation is Any or type(None) in get_args(field.annotation)


def _describe_first_error(error: ValidationError) -> str:
    first = error.errors()[0]
    location = ".".join(str(part) for part in first["loc"])
    if first["type"] == "missing":
        return f"{location} is missing. Add it."
    if first["type"] == "value_error":
        reason = str(first["ctx"]["error"])
    else:
        reason = f"{first['msg']}, not {first['input']!r:.80}."
    return f"{location}: {reason}" if location else reason


def check_arguments(function: Callable[..., Any], names: Iterable[str], source: object) -> None:
    """Raise if one of `names` is not a keyword argument of `function`."""
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not takes_any:
        check_keys(names, parameters, source)


def check_keys(names: Iterable[str], known: Collection[str], source: object) -> None:
    """Raise if one of `names` is not in `known`, and suggest the closest that is."""
    for name in names:
        if name not in known:
            raise ZooError(f"{source}: unknown argument {name!r}. {suggest_name(name, known)}")
