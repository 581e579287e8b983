"""The validation rules that all tables of device settings share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidatorFunctionWrapHandler, field_validator


class SettingsTable(BaseModel):
    """An immutable table that refuses unknown keys, numbers that are not finite, and booleans given for numbers.

    Pydantic's strict mode is not used, because it would also refuse a number in quotes, or 1.0 for an integer.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="wrap")
    @classmethod
    def _keeps_booleans_apart(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        validated = validate(given)
        _refuse_converted_booleans(given, validated)
        return validated


def _refuse_converted_booleans(given: Any, validated: Any) -> None:
    """Raise a ValueError if validation has turned a boolean into a number, at any depth of lists and mappings."""
    if isinstance(given, bool | np.bool_) and validated is not given:
        raise ValueError(f"should be a number, not {str(given).lower()}")
    if isinstance(validated, dict) and isinstance(given, Mapping):
        given, validated = list(given.values()), list(validated.values())
    if isinstance(validated, list):
        for given_item, validated_item in zip(given, validated, strict=False):
            _refuse_converted_booleans(given_item, validated_item)
