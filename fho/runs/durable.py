"""Writes that survive a power cut, and a reader that holds the file."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

# Seconds between tries. On Windows a file cannot be replaced while a viewer or a virus scanner has it open, which
# mostly lasts a moment.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)


def rename(draft: Path, path: Path) -> None:
    """Put the draft in the file's place, in one step. Waits some seconds for another program to let go."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    return os.replace(draft, path)


def sync(descriptor: int) -> None:
    """Return once the file is on the disk. On macOS, fsync only hands it to the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # network drives do not have it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def replace_file(path: Path, content: bytes) -> None:
    """After a crash the file holds either what it held or all of `content`."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            sync(file.fileno())
        rename(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # Windows and some network drives cannot sync a folder
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def write_end(path: Path, content: bytes, length: int | None = None) -> None:
    """Write after the first `length` bytes, or after all. Where that fails, no part of `content` stays."""
    with path.open("r+b", buffering=0) as file:
        length = file.seek(0, os.SEEK_END) if length is None else file.seek(length)
        try:
            while content:
                content = content[file.write(content) :]
            file.truncate()
            sync(file.fileno())
        except OSError:
            file.truncate(length)
            raise
