"""A formulation: validated tables that remember the layers they were merged from."""

from collections.abc import Iterable, Mapping
from functools import reduce
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr

from fho.errors import InputError, suggest
from fho.process.correlations import idle_correlations
from fho.process.names import check_names, check_sizes
from fho.process.overlays import merge, plain, read_toml
from fho.process.placeholder import fill_in
from fho.process.quantities import Quantity
from fho.process.tables import Tables
from fho.process.unused import unused_names


class Formulation(Tables):
    """What the process is, what is measured and what is unknown. Make one with `fho.load_formulation`."""

    _origin: str = PrivateAttr("formulation")
    _base: dict[str, Any] = PrivateAttr(default_factory=dict)
    _overlays: tuple[dict[str, Any], ...] = PrivateAttr(())
    _written: dict[str, Any] = PrivateAttr(default_factory=dict)  # the file itself, with no overlay of any kind

    @classmethod
    def load(cls, source: str | PathLike[str] | Mapping[str, Any], *overlays: Mapping[str, Any]) -> Self:
        if isinstance(source, Mapping):
            return cls._layered("formulation", plain(source), overlays)
        if not isinstance(source, str | PathLike):
            raise InputError(f"a formulation is a path or a dict, not {type(source).__name__}.")
        return cls._layered(str(source), read_toml(Path(source)), overlays)

    @classmethod
    def _layered(cls, origin: str, base: dict[str, Any], overlays: Iterable[Mapping[str, Any]]) -> Self:
        layers = tuple(map(plain, overlays))
        if not all(isinstance(layer, dict) for layer in layers):
            raise InputError('an overlay is a dict of tables, such as {"species": {"X": {"guess": 2}}}.')
        content = reduce(merge, layers, base)
        try:
            check_sizes(content)
            formulation = cls.read(content)
            check_names(formulation)
            if formulation.reactor.overflow is True and not any(feed.bolus for feed in formulation.feeds.values()):
                raise InputError("reactor.overflow: true takes away what boluses add, and no feed has a bolus.")
        except InputError as error:
            raise InputError(f"{origin}{' with its overlay' if any(layers) else ''}: {error}") from None
        formulation._origin, formulation._base, formulation._overlays = origin, base, layers
        formulation._written = base
        return formulation

    def _relayered(self, origin: str, base: dict[str, Any], overlays: Iterable[Mapping[str, Any]]) -> Self:
        formulation = self._layered(origin, base, overlays)
        formulation._written = self._written
        return formulation

    @property
    def origin(self) -> str:
        return self._origin

    @property
    def content(self) -> dict[str, Any]:
        """The merged tables, as they would be written in TOML."""
        return plain(reduce(merge, self._overlays, self._base))

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The initial species, the initial volume and the parameters."""
        return {**self.species, **({"V": self.reactor.volume} if self.reactor.volume else {}), **self.parameters}

    @property
    def warnings(self) -> list[str]:
        """Of names that nothing uses and that are much like one in use, and of correlations that have no effect."""
        return unused_names(self.content, self._written) + idle_correlations(self)

    @property
    def idle_overlays(self) -> list[str]:
        """Those warnings, and one for any other name that an overlay added and nothing uses."""
        return unused_names(self.content, self._written, strict=True) + idle_correlations(self)

    def overlaid(self, *overlays: Mapping[str, Any]) -> Self:
        return self._relayered(self._origin, self._base, (*self._overlays, *overlays))

    def for_run(self, folder: Path) -> Self:
        """With the folder's run.toml merged in, below the user's own overlays."""
        path = folder / "run.toml"
        if not path.is_file():
            return self
        return self._relayered(f"{self._origin} with {path}", merge(self._base, read_toml(path)), self._overlays)

    def named(self, run: str) -> Self:
        """As it is for one of several runs: with `{run}` filled in, and `[runs.NAME]` below the user's own overlays."""
        listed = run if run in self.runs else next((x for x in self.runs if x.casefold() == run.casefold()), None)
        origin = self._origin if listed is None else f"{self._origin} with its [runs.{listed}]"
        layers = merge(self._base, {} if listed is None else self.runs[listed]), *self._overlays
        base, *overlays = (fill_in(layer, run) for layer in layers)
        return self._relayered(origin, base, overlays)

    def true_process(self) -> Self:
        """With `[plant]` merged in."""
        content = self.content
        return self._layered(f"{self._origin} with its [plant]", merge(content, content.pop("plant", {})), ())

    def without(self, measurements: Iterable[str]) -> Self:
        """As an estimator sees it when these measurements are held out."""
        hidden = set(measurements)
        for name in sorted(hidden - self.measurements.keys()):
            raise InputError(f'cannot hold out "{name}": it is no measurement. {suggest(name, self.measurements)}')
        kept = {name: measurement for name, measurement in self.measurements.items() if name not in hidden}
        return self.model_copy(update={"measurements": kept})
