"""Files that are downloaded once, checked, and kept in a cache folder."""

import hashlib
import os
import tempfile
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from urllib.error import HTTPError
from urllib.request import urlopen

DataHome = str | os.PathLike[str] | None

# A download has stalled, and is given up, if one chunk takes longer than this.
_PATIENCE_SECONDS = 45.0
_CHUNK_BYTES = 16_384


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
    """Return the verified content of ``remote``, whose place is ``path``."""
    try:
        content = _receive(remote.url)
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Could not download {remote.url} ({error}). Nothing was kept. Try again, "
            f"or save that file as {path} yourself."
        ) from error
    if not _is_intact(content, remote):
        raise OSError(
            f"The download of {remote.url} has the wrong SHA-256 checksum and was not "
            "kept. A proxy or a broken connection may have altered it; try again."
        )
    return content


def _receive(url: str) -> bytes:
    """Return the content at ``url``, or raise ``TimeoutError`` if it stalls.

    A socket's own timeout starts anew for each of a host's addresses and for each byte
    received, so it bounds nothing. A thread therefore reads, while this one waits.
    """
    arrivals: SimpleQueue[bytes | Exception] = SimpleQueue()
    Thread(target=_read_chunks, args=(url, arrivals), daemon=True).start()
    content = bytearray()
    while True:
        try:
            arrival = arrivals.get(timeout=_PATIENCE_SECONDS)
        except Empty:
            raise TimeoutError(f"timed out after {_PATIENCE_SECONDS:g} s") from None
        if isinstance(arrival, Exception):
            raise arrival
        if not arrival:
            return bytes(content)
        content += arrival


def _read_chunks(url: str, arrivals: SimpleQueue[bytes | Exception]) -> None:
    """Put each chunk on a queue, and then an empty one or the error that ended them."""
    try:
        with urlopen(url, timeout=_PATIENCE_SECONDS) as response:
            for chunk in iter(lambda: response.read(_CHUNK_BYTES), b""):
                arrivals.put(chunk)
    except Exception as error:  # the waiting thread raises it
        if isinstance(error, HTTPError):
            error.close()  # it holds the open reply
        arrivals.put(error)
    else:
        arrivals.put(b"")


def _is_intact(content: bytes, remote: RemoteFile) -> bool:
    return hashlib.sha256(content).hexdigest() == remote.sha256


def _write_atomically(path: Path, content: bytes) -> None:
    """Write a file that no other process can see half written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        unfinished = Path(scratch, path.name)
        unfinished.write_bytes(content)
        unfinished.replace(path)
