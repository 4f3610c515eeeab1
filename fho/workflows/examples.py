"""The formulations and simulated runs that ship with the package."""

from pathlib import Path

from fho.errors import InputError, suggest
from fho.process.overlays import read_toml
from fho.workflows.output import write_files

_PACKAGE = Path(__file__).parent.parent
HOME = _PACKAGE / "_examples" if (_PACKAGE / "_examples").is_dir() else _PACKAGE.parent


def examples() -> dict[str, str]:
    """Each example's title, by its name."""
    return {path.stem: read_toml(path).get("name", "") for path in sorted((HOME / "formulations").glob("*.toml"))}


def copy_example(name: str, folder: Path) -> None:
    """Write NAME.toml and its run.csv, truth.csv and README.md. A file that the user has changed is left alone."""
    if name not in examples():
        raise InputError(f'there is no example "{name}". {suggest(name, examples())}')
    sources = [
        HOME / "formulations" / f"{name}.toml",
        *(HOME / "data" / name).glob("*.csv"),
        HOME / "data" / "README.md",
    ]
    files = {source.name: source.read_text(encoding="utf-8") for source in sources}
    for file, text in files.items():
        if (folder / file).exists() and not (
            (folder / file).is_file() and (folder / file).read_bytes() == text.encode()
        ):
            raise InputError(f"{folder / file} exists and differs from the example. Choose another folder.")
    write_files(folder, files)
