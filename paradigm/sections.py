"""The base of every protocol section, and readable messages for sections that are wrong."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from paradigm.errors import InputError


class Section(BaseModel):
    """A table of a TOML file. Unknown keys are refused, so that no setting is silently ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


SectionT = TypeVar("SectionT", bound=Section)


def parse_section(model: type[SectionT], data: Mapping[str, Any], source: str) -> SectionT:
    """Check `data` against `model`; `source` names the file in the message."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{source}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
