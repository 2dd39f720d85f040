"""Buckets, on a mock of S3 in this process. Credentials are anonymous, so tensorstore looks for none anywhere."""

import hashlib
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np
import pytest
import tensorstore as ts

from hpscnn.data.storage import store
from hpscnn.runtime.errors import InputError, RunError

LOCATION = "s3://mock/set"
VALUES = np.arange(48, dtype=np.float32).reshape(4, 3, 4)


class Bucket(BaseHTTPRequestHandler):
    """Its server has `objects` by key, and `refusals`: the status with which to answer for a key."""

    protocol_version = "HTTP/1.1"

    @property
    def key(self):
        return unquote(urlsplit(self.path).path).removeprefix("/mock").removeprefix("/")

    def do_GET(self):
        if self.key in self.server.refusals:
            return self.answer(self.server.refusals[self.key])
        if not self.key:
            return self.answer(200, self.listing(parse_qs(urlsplit(self.path).query).get("prefix", [""])[0]))
        if (content := self.server.objects.get(self.key)) is None:
            return self.answer(404)
        if not (asked := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))):
            return self.answer(200, content)
        start = int(asked[1]) if asked[1] else max(0, len(content) - int(asked[2]))
        part = content[start : int(asked[2]) + 1 if all(asked.groups()) else None]
        return self.answer(206, part, {"Content-Range": f"bytes {start}-{start + len(part) - 1}/{len(content)}"})

    def do_HEAD(self):
        self.do_GET()

    def do_PUT(self):
        self.server.objects[self.key] = self.rfile.read(int(self.headers["Content-Length"]))
        self.answer(200)

    def listing(self, prefix):
        found = {key: len(content) for key, content in self.server.objects.items() if key.startswith(prefix)}
        entries = "".join(f"<Contents><Key>{key}</Key><Size>{size}</Size></Contents>" for key, size in found.items())
        return f"<ListBucketResult><IsTruncated>false</IsTruncated>{entries}</ListBucketResult>".encode()

    def answer(self, status, body=b"", headers=None):
        self.server.signed |= "Authorization" in self.headers
        tag = hashlib.sha256(self.server.objects.get(self.key, b"")).hexdigest()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "ETag": f'"{tag}"', **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def bucket(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Bucket)
    server.objects, server.refusals, server.signed = {}, {}, False
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    context, plain = ts.Context({"aws_credentials": {"type": "anonymous"}}), store._kvstore
    mock = {"endpoint": f"http://127.0.0.1:{server.server_port}", "aws_region": "mock"}
    monkeypatch.setattr(store, "_context", lambda: context)
    monkeypatch.setattr(store, "_kvstore", lambda *arguments: plain(*arguments) | mock)
    yield server
    server.shutdown()
    server.server_close()
    assert not server.signed


@pytest.fixture
def array(bucket):
    array = store.create_array(LOCATION, "q", VALUES.shape, np.float32, ("sample", "y", "x"), 2)
    array.write(0, VALUES)
    return array


def test_rows_come_back_from_a_bucket(array):
    np.testing.assert_array_equal(store.open_array(LOCATION, "q").read([3, 0]), VALUES[[3, 0]])
    assert array.holds(0, 4)


@pytest.mark.parametrize("status", [400, 401, 403, 405])
def test_refused_request_is_neither_damage_nor_a_shard_to_make_again(bucket, array, status):
    bucket.refusals = dict.fromkeys(["set/q/c.1.0.0", "set/q/zarr.json", ""], status)
    for attempt in (
        lambda: array.read([2]),
        lambda: array.holds(2, 4),
        lambda: store.open_array(LOCATION, "q"),
        lambda: store.read_file(LOCATION, "q/zarr.json"),
        lambda: store.list_names(LOCATION),
    ):
        with pytest.raises(RunError, match=f"cannot read .*HTTP {status}"):
            attempt()


def test_cut_and_missing_shards_in_a_bucket_are_still_named(bucket, array):
    bucket.objects["set/q/c.0.0.0"] = bucket.objects.pop("set/q/c.1.0.0")[:-3]
    for row, fault in ((0, r"c\.0\.0\.0 is damaged"), (2, r"c\.1\.0\.0 is missing")):
        assert not array.holds(row, row + 2)
        with pytest.raises(InputError, match=fault):
            array.read([row])


def test_folder_markers_leave_a_location_empty(bucket):
    bucket.objects = dict.fromkeys(["set/", "set/train/", "set/test_$folder$"], b"")
    assert store.list_names(LOCATION) == []
    bucket.objects["set/notes/today.txt"] = b"mine"
    assert store.list_names(LOCATION) == ["notes"]
