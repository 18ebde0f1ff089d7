import hashlib
import socket
import threading
from contextlib import suppress
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from skgames.datasets import _download, fetch_airlines
from skgames.datasets._download import RemoteFile, fetch_file

CONTENT = b"a,b\n" + b"1,2\n" * 10_000  # several chunks


@pytest.fixture
def remote(tmp_path, monkeypatch):
    """A file on a loopback server, whose copy is tmp_path / "table.csv"."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "table.csv").write_bytes(CONTENT)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        url = f"http://127.0.0.1:{server.server_port}/table.csv"
        yield RemoteFile(url, hashlib.sha256(CONTENT).hexdigest())
        server.shutdown()
        thread.join()


def test_download_is_cached_in_the_named_folder(remote, tmp_path, monkeypatch):
    cache = tmp_path / "new" / "cache"
    monkeypatch.setenv("SKGAMES_DATA", str(cache))
    path = fetch_file(remote, None, True)
    (tmp_path / "table.csv").unlink()
    assert fetch_file(remote, None, True).read_bytes() == CONTENT
    assert list(cache.iterdir()) == [path]


def test_altered_download_is_not_kept(remote, tmp_path):
    (tmp_path / "table.csv").write_bytes(b"altered")
    with pytest.raises(OSError, match="wrong SHA-256 checksum"):
        fetch_file(remote, tmp_path / "cache", True)
    assert not (tmp_path / "cache").exists()


def test_failed_download_says_where_to_put_the_file(remote, tmp_path):
    (tmp_path / "table.csv").unlink()
    with pytest.raises(OSError, match=r"404.*save that file as .*cache"):
        fetch_file(remote, tmp_path / "cache", True)


@pytest.mark.parametrize("stall", ["before the reply", "midway", "in a trickle"])
def test_a_stalled_download_gives_up(stall, tmp_path, monkeypatch):
    assert _download._PATIENCE_SECONDS < 60
    monkeypatch.setattr(_download, "_PATIENCE_SECONDS", 0.2)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    gave_up = threading.Event()

    def serve(server):
        with server.accept()[0] as connection, suppress(ConnectionError):
            connection.recv(4096)
            if stall != "before the reply":
                connection.sendall(b"HTTP/1.0 200 OK\r\n\r\na,b")
            while not gave_up.wait(0.02):
                if stall == "in a trickle":
                    connection.sendall(b"1")

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve, args=(server,), daemon=True)
        thread.start()
        url = f"http://127.0.0.1:{server.getsockname()[1]}/table.csv"
        with pytest.raises(OSError, match=r"timed out.*save that file as"):
            fetch_file(RemoteFile(url, "unknown"), tmp_path, True)
        gave_up.set()
        thread.join()
    assert not list(tmp_path.iterdir())


def test_altered_cache_is_refused_and_left_alone(tmp_path):
    (tmp_path / "airlinedata.dat").write_bytes(b"edited")
    with pytest.raises(OSError, match="checksum differs"):
        fetch_airlines(data_home=tmp_path)
    assert (tmp_path / "airlinedata.dat").read_bytes() == b"edited"


def test_missing_file_without_download(tmp_path):
    with pytest.raises(FileNotFoundError, match="download_if_missing=True"):
        fetch_airlines(data_home=tmp_path, download_if_missing=False)
