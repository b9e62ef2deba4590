"""Calls the S3 client of common/s3 through s3_driver.c, which `make system` builds."""
import base64
import json
import subprocess
from types import SimpleNamespace
from urllib.parse import urlsplit

from .process import Machine, programs_folder
from .waiting import PATIENCE


class S3Driver:
    """`found` is what it made of its arguments and its environment. It sends nothing until it is called."""

    def __init__(self, machine: Machine, url: str, endpoint: str = "", region: str = "", profile: str = "",
                 env: dict[str, str] | None = None) -> None:
        env = machine.env | {"AWS_ENDPOINT_URL": ""} | (env or {})  # call() keeps it on loopback
        self.popen = subprocess.Popen([programs_folder() / "s3-driver", url, endpoint, region, profile],
                                      env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                      encoding="utf-8")
        self.found = json.loads(self.popen.stdout.readline())

    def call(self, call: str, **order) -> SimpleNamespace:
        host = urlsplit(self.found["url"]).hostname
        assert host == "127.0.0.1" or host.split(".")[-1] == "localhost", "tests stay on loopback"
        print(json.dumps({"call": call, **order}), file=self.popen.stdin, flush=True)
        result = SimpleNamespace(**json.loads(self.popen.stdout.readline()))
        result.body = base64.b64decode(result.body)
        return result

    def put(self, key: str, body: bytes = b"data", **limits: int) -> SimpleNamespace:
        return self.call("put", key=key, body=base64.b64encode(body).decode(), **limits)

    def get(self, key: str, offset: int = 0, size: int = 4, **limits: int) -> SimpleNamespace:
        return self.call("get", key=key, offset=offset, size=size, **limits)

    def delete(self, *keys: str, **limits: int) -> SimpleNamespace:
        return self.call("delete", keys=keys, **limits)

    def list(self, start: str = "", **limits: int) -> SimpleNamespace:
        return self.call("list", key=start, **limits)

    def close(self) -> None:
        self.popen.communicate(timeout=PATIENCE)
        assert self.popen.returncode == 0
