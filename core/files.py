"""Writing files so that nothing is lost: whole or not at all, and never over another unasked."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(target: Path, overwrite: bool) -> None:
    """Refuse a path that has no folder, is a folder, or exists and may not be replaced."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} already exists. Choose another name, or pass overwrite=True.")


@contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place only if the block finishes."""
    target = Path(path)
    check_writable(target, overwrite)
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced by a file
        raise OSError(f"{target} is not an ordinary file. Give the name of one.")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        check_writable(target, overwrite)
        temporary.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):  # such as a full disk
            error.filename = str(target)
        raise
    finally:
        temporary.unlink(missing_ok=True)
