from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fho.cli import options
from fho.cli.terminal import say


def simulate(
    formulation: options.FormulationPath,
    seed: options.Seed = 0,
    like: Annotated[Path | None, Option(metavar="RUN", help="Take sample times, inputs and events from a run.")] = None,
    only: options.OneRun = None,
    settings: options.Settings = None,
    out: options.Out = options.OUT,
) -> None:
    """Simulate the true process: truth.csv, and run.csv with noise."""
    from pandas import DataFrame

    from fho.process.overlays import parse_setting
    from fho.workflows.loading import formulation_for, one_run
    from fho.workflows.simulate import simulate as run

    loaded = options.load(formulation, settings)
    # --set comes after [plant] too, but a guess is the estimator's and says nothing of the truth.
    last = [overlay for overlay in map(parse_setting, settings or []) if not _mentions(overlay, ("guess", "plant"))]
    loaded = loaded.overlaid(*({"plant": overlay} for overlay in last))
    if only is not None and like is None:
        loaded = formulation_for(loaded, DataFrame(), only)
    simulation = run(loaded, seed, like and one_run(loaded, like, only))
    simulation.save(out)
    say(f"Simulated {len(simulation.run)} rows with seed {seed}. Wrote {out / 'truth.csv'} and {out / 'run.csv'}.")


def _mentions(overlay: Any, keys: tuple[str, ...]) -> bool:
    return isinstance(overlay, dict) and any(key in keys or _mentions(inner, keys) for key, inner in overlay.items())
