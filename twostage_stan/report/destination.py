"""Files that a user names: never replaced unasked, and never left half written."""

from collections.abc import Iterable
from pathlib import Path

from twostage_stan.errors import InputError
from twostage_stan.files import atomic


def refuse_existing(paths: Iterable[Path], *, overwrite: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Choose another name.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another name, or replace it with --overwrite.")


def write_file(path: Path, contents: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(
            f"{path.parent} cannot be a folder, because a file is in its way. Choose another."
        ) from None
    with atomic(path) as scratch:
        scratch.write_bytes(contents)
