"""What every table of device settings has in common."""

from pydantic import BaseModel, ConfigDict


class SettingsTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
