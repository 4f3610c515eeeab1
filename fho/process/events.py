"""`[events.NAME]`: species that are given new values at known times, as by an inducer or a change of medium."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from fho.errors import InputError
from fho.process.schema import Formula, NonNegative, Table

AHEAD = 1e-12  # relative to its time: how far an event is moved to come before that time's samples


def _listed(content: Any) -> Any:
    return content if isinstance(content, list | tuple) else [content]


class Event(Table):
    at: Annotated[tuple[NonNegative, ...], BeforeValidator(_listed)]
    set: dict[str, Formula] = Field(min_length=1)
    before_samples: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(frozenset(self.at)) < len(self.at):
            raise InputError("at has a time twice. Give each once.")
        if self.before_samples and 0 in self.at:
            raise InputError("nothing comes before the samples at t = 0. Change the species' initial values instead.")
        return self

    @property
    def marks(self) -> tuple[np.ndarray, np.ndarray]:
        """Its column of the schedule: a 1 at each of its times."""
        return np.array(self.at, dtype=float) * (1 - AHEAD * self.before_samples), np.ones(len(self.at))


def check_events(events: Mapping[str, Event]) -> None:
    """Events at one time all read the state before it, so two of them cannot set one species."""
    setters: dict[tuple[str, float], str] = {}
    for name, event in events.items():
        for species in event.set:
            for t in event.marks[0].tolist():
                if (other := setters.setdefault((species, t), name)) != name:
                    raise InputError(f"events.{name}: events.{other} sets {species} at t = {t:g} too. Merge the two.")
