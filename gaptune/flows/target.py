"""The design file's [target]: what a filter must do."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, TypeAdapter, ValidationError, model_validator

from gaptune.flows.schema import Count, Frequency, FrequencyBand, Number, Positive, Table, Word, lower_case

Sign = Literal["positive", "negative"]


def _coupling(value: Any) -> float | str:
    if lower_case(value) in ("positive", "negative"):
        return str(lower_case(value))
    try:
        number = TypeAdapter(Number).validate_python(value)
    except ValidationError:
        number = math.inf
    if abs(number) >= 1:
        raise ValueError('it must be a number between -1 and 1 with a decimal point, "positive" or "negative"')
    return float(number)


Coupling = Annotated[float | Sign, PlainValidator(_coupling)]


class Rejection(Table):
    band_mhz: FrequencyBand
    db: Annotated[Number, Field(gt=0, le=120)]


class Target(Table):
    K12: Coupling | None = None
    K13: Coupling | None = None
    K14: Coupling | None = None
    K23: Coupling | None = None
    K34: Coupling | None = None
    Qe: Annotated[Number, Field(ge=1, le=10_000)] | None = None
    coupling_tolerance: Annotated[Number, Field(ge=1e-6, le=0.1)] = 0.0003
    sign_margin: Annotated[Number, Field(gt=0, lt=1)] = 0.002
    Qe_tolerance_percent: Annotated[Number, Field(ge=0.01, le=50)] = 1.0

    order: Annotated[Count, Field(ge=2, le=12)] | None = None
    topology: Annotated[Literal["mixed-quadruplet", "folded"], Word] | None = None
    passband_mhz: FrequencyBand | None = None
    return_loss_db: Annotated[Number, Field(ge=1, le=60)] | None = None
    zeros_mhz: Annotated[tuple[Frequency, ...], Field(max_length=12)] = ()
    complex_zeros: Annotated[tuple[tuple[Number, Positive], ...], Field(max_length=6)] = ()
    zero_tolerance_mhz: Positive | None = None
    rejection: Annotated[tuple[Rejection, ...], Field(max_length=20)] = ()
    delay_ripple_ns: Positive | None = None
    delay_span_mhz: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.passband_mhz is None:
            for name in ("return_loss_db", "delay_ripple_ns", "rejection", "complex_zeros"):
                if getattr(self, name):
                    raise ValueError(f"{name} needs passband_mhz")
        else:
            low, high = self.passband_mhz
            for zero in self.zeros_mhz:
                if low <= zero <= high:
                    raise ValueError(f"the zero at {zero:g} MHz lies inside passband_mhz = [{low:g}, {high:g}]")
            for stop in self.rejection:
                if stop.band_mhz[0] < high and stop.band_mhz[1] > low:
                    raise ValueError(f"the rejection band {list(stop.band_mhz)} overlaps passband_mhz")
            if (self.delay_span_mhz or 0) > high - low:
                raise ValueError(f"delay_span_mhz = {self.delay_span_mhz:g} is wider than the passband")
        if self.delay_span_mhz and not self.delay_ripple_ns:
            raise ValueError("delay_span_mhz needs delay_ripple_ns")
        return self

    @property
    def couplings(self) -> dict[str, float | Sign]:
        """The targets on couplings and Qe, by name."""
        names = [name for name in type(self).model_fields if re.fullmatch(r"K\d\d|Qe", name)]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def has_response(self) -> bool:
        return bool(self.passband_mhz or self.zeros_mhz)

    @property
    def center_mhz(self) -> float | None:
        return math.sqrt(math.prod(self.passband_mhz)) if self.passband_mhz else None

    def zero_tolerance(self, zero_mhz: float) -> float:
        return self.zero_tolerance_mhz or 0.0015 * zero_mhz
