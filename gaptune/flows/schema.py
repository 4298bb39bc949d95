"""The building blocks of the design file's tables, and its error messages."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

LOWEST_MHZ, HIGHEST_MHZ = 30.0, 110_000.0
LONGEST_MM = 2000.0


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d+,\d+\s*", value):
        raise ValueError("write the number with a decimal point and no comma")
    return value


def plausible_mhz(value: float) -> float:
    if not LOWEST_MHZ <= value <= HIGHEST_MHZ:
        guess = " It looks like GHz" if 0 < value < LOWEST_MHZ else " It looks like Hz or kHz" if value > 0 else ""
        raise ValueError(f"frequencies are in MHz, from {LOWEST_MHZ:g} to {HIGHEST_MHZ:g}.{guess}".rstrip("."))
    return value


def rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first value must be below the second")
    return pair


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Coordinate = Annotated[Number, Field(ge=-LONGEST_MM, le=LONGEST_MM)]
Length = Annotated[Number, Field(ge=0.001, le=LONGEST_MM)]
Margin = Annotated[Number, Field(ge=0, le=LONGEST_MM)]
Frequency = Annotated[Number, AfterValidator(plausible_mhz)]
FrequencyBand = Annotated[tuple[Frequency, Frequency], AfterValidator(rising)]
Interval = Annotated[tuple[Coordinate, Coordinate], AfterValidator(rising)]
Word = BeforeValidator(lower_case)


def known_name(name: str, known: Iterable[str], what: str) -> str:
    """A name as it is spelled among the known ones, whatever its letter case."""
    names = {candidate.lower(): candidate for candidate in known}
    if name.strip().lower() in names:
        return names[name.strip().lower()]
    near = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f"Did you mean {names[near[0]]}? " if near else ""
    raise ValueError(f"the {what} {name!r} is unknown. {hint}Known: {', '.join(names.values()) or 'none'}")


def respelled(table: Mapping[str, Any], known: Iterable[str], what: str = "key") -> dict[str, Any]:
    known, result = list(known), {}
    for key, value in table.items():
        name = known_name(key, known, what)
        if name in result:
            raise ValueError(f"{name} is given twice")
        result[name] = value
    return result


class Table(BaseModel):
    """Frozen, and strict about unknown keys."""

    model_config: ClassVar[ConfigDict] = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _spell(cls, data: Any) -> Any:
        return respelled(data, cls.model_fields) if isinstance(data, Mapping) else data


def explain(error: ValidationError, table: str = "") -> str:
    """The first fault, as the key, its value and what would be accepted."""
    fault = error.errors()[0]
    key = table
    for part in fault["loc"]:
        key += f"[{part + 1}]" if isinstance(part, int) else f".{part}"
    key = key.lstrip(".")
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should").replace("Tuple", "list")
    reason = (
        re.sub(r"a valid dictionary.*", "a table", reason)
        .replace("valid tuple", "list")
        .replace(" after validation", "")
    )
    if fault["type"] == "missing":
        return f"{key} is missing."
    if isinstance(fault["input"], Mapping):
        return f"[{key}]: {reason}." if key else f"{reason}."
    shown = repr(fault["input"])
    return f"{key} = {shown if len(shown) < 60 else shown[:57] + '...'}: {reason}."
