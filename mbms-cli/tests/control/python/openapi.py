"""The participating function's API, with every exchange checked against its description."""

import contextlib
import http.client
import json
import re
import socket
from pathlib import Path
from typing import Any

from bed import ROOT
from links import PATIENCE

DESCRIPTION = json.loads((ROOT / "mbms-participating/openapi.json").read_text())
TYPES = {"object": dict, "array": list, "string": str, "integer": int, "boolean": bool}


def resolve(node: Any) -> Any:
    while "$ref" in node:
        _, *steps = node["$ref"].split("/")
        node = DESCRIPTION
        for step in steps:
            node = node[step]
    return node


def fits(value: Any, schema: Any) -> bool:
    """Stricter than JSON Schema in one way: a field that is not described does not fit."""
    schema = resolve(schema)
    if "oneOf" in schema:
        return sum(fits(value, option) for option in schema["oneOf"]) == 1
    if type(value) is not TYPES.get(schema["type"], type(None)):
        return False
    if isinstance(value, list):
        return all(fits(item, schema["items"]) for item in value)
    if isinstance(value, dict) and len(schema) > 1:
        known, other = schema.get("properties", {}), schema.get("additionalProperties")
        return set(schema.get("required", [])) <= set(value) and all(
            (inner := known.get(key, other)) and fits(item, inner) for key, item in value.items()
        )
    matches = not isinstance(value, str) or re.search(schema.get("pattern", ""), value)
    return bool(matches) and value in schema.get("enum", [value])


def json_schema(holder: Any) -> Any:
    return resolve(holder)["content"]["application/json"]["schema"]


class Api:
    def __init__(self, path: Path) -> None:
        self.path = path

    def open(self, method: str, path: str, body: bytes | None = None) -> http.client.HTTPResponse:
        connection = http.client.HTTPConnection("localhost")
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.settimeout(PATIENCE)
        connection.sock.connect(str(self.path))
        # Too large a body is answered, and its connection closed, before it has all been sent.
        with contextlib.suppress(BrokenPipeError):
            connection.request(method, f"/v1/{path}", body)
        return connection.getresponse()

    def call(self, method: str, path: str, body: Any = None) -> tuple[int, Any]:
        is_raw = body is None or isinstance(body, bytes)
        with self.open(method, path, body if is_raw else json.dumps(body).encode()) as response:
            status, answer = response.status, json.loads(response.read() or "null")
        template = re.sub(r"^(bearers|groups)/[^/]+", r"\1/{name}", path)
        operation = DESCRIPTION["paths"][f"/v1/{template}"][method.lower()]
        described = operation["responses"][str(status) if status < 300 else "default"]
        assert answer is None or fits(answer, json_schema(described)), answer
        if status < 300 and not is_raw:
            assert fits(body, json_schema(operation["requestBody"])), body
        return status, answer

    def __call__(self, method: str, path: str, body: Any = None) -> Any:
        """Must succeed."""
        status, answer = self.call(method, path, body)
        assert status < 300, answer
        return answer


class Events:
    def __init__(self, api: Api) -> None:
        self.stream = api.open("GET", "events")
        self.seen: list[Any] = []
        self.next("resync")

    def next(self, kind: str) -> Any:
        """Skips to the next event of this kind."""
        # Keep-alives would put off the socket's timeout for ever.
        for _ in range(PATIENCE // 15):
            while not (line := self.stream.readline()).startswith(b":"):
                assert line, "the stream has ended"
                if line.startswith(b"data:"):
                    self.seen.append(event := json.loads(line[5:]))
                    assert fits(event, DESCRIPTION["components"]["schemas"]["Event"]), event
                    if event["event"] == kind:
                        return event
        raise TimeoutError(f"no {kind} among {self.seen}")
