"""Files that are downloaded once, checked, and kept in a cache folder."""

import hashlib
import os
import tempfile
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

DataHome = str | os.PathLike[str] | None


@dataclass(frozen=True)
class RemoteFile:
    """A file at a fixed address, cached under the last part of that address."""

    url: str
    sha256: str


def fetch_file(
    remote: RemoteFile, data_home: DataHome, download_if_missing: bool
) -> Path:
    """Return the path of a verified copy of ``remote``."""
    folder = data_home or os.environ.get("SKGAMES_DATA") or "~/skgames_data"
    path = Path(folder).expanduser() / remote.url.rpartition("/")[2]
    if path.exists():
        if not _is_intact(path.read_bytes(), remote):
            raise OSError(
                f"{path} is not the published file: its SHA-256 checksum differs. "
                "Move it away to download it again."
            )
    elif download_if_missing:
        _write_atomically(path, _download(remote, path))
    else:
        raise FileNotFoundError(
            f"{path} is missing. Pass download_if_missing=True, or point data_home or "
            "the SKGAMES_DATA environment variable at the folder that holds it."
        )
    return path


def _download(remote: RemoteFile, path: Path) -> bytes:
    try:
        with urlopen(remote.url, timeout=60) as response:
            content = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Could not download {remote.url} ({error}). Try again, or save that file "
            f"as {path} yourself."
        ) from error
    if not _is_intact(content, remote):
        raise OSError(
            f"The download of {remote.url} has the wrong SHA-256 checksum and was not "
            "kept. A proxy or a broken connection may have altered it; try again."
        )
    return content


def _is_intact(content: bytes, remote: RemoteFile) -> bool:
    return hashlib.sha256(content).hexdigest() == remote.sha256


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        partial = Path(scratch, path.name)
        partial.write_bytes(content)
        partial.replace(path)
