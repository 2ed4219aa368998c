"""The system behind the console's test: `mcalert demo`, reached as its output says."""

import json
import os
import re
import shlex
import subprocess
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

T = TypeVar("T")

PATIENCE = float(os.environ.get("MCALERT_TEST_PATIENCE", "60"))


def eventually(what: str, read: Callable[[], T]) -> T:
    """Polls until `read` gives something true."""
    deadline = time.monotonic() + PATIENCE
    while not (value := read()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


def uri(name: str) -> str:
    return f"sip:{name}@mc.example.org"


class Program:
    """A child process that takes commands line by line. It ends with `cleanup`."""

    def __init__(self, cleanup: ExitStack, command: list[str]) -> None:
        pipe = subprocess.PIPE
        self.process = cleanup.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True))
        cleanup.callback(self.process.terminate)

    def say(self, line: str) -> None:
        print(line, file=self.process.stdin, flush=True)

    def read_until(self, pattern: str) -> re.Match[str]:
        for line in self.process.stdout or []:
            if match := re.search(pattern, line):
                return match
        raise AssertionError(f"{self.process.args!r} ended without printing {pattern}")


class Demo(Program):
    """Its own clients are alice, bob, carol and dispatcher, in MCPTT and the group fire."""

    def __init__(self, cleanup: ExitStack, *options: str) -> None:
        super().__init__(cleanup, [os.environ["MCALERT_BIN"], "demo", *options])
        address = self.read_until(r"http://127\.0\.0\.1:(\d+)/#token=(\S+)")
        self.url, self.port, self.token = address[0], int(address[1]), address[2]
        self.guest_command = shlex.split(self.read_until(r".* client --core .*")[0])

    def guest(self, cleanup: ExitStack, service: str) -> Program:
        """A client of the user guest, in a process of its own."""
        command = self.guest_command.copy()
        command[command.index("--service") + 1] = service
        guest = Program(cleanup, command)
        guest.read_until("^ready ")
        return guest

    def api(self, method: str, path: str, body: object = None) -> Any:
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.port}/v1/{path}",
            method=method,
            data=None if body is None else json.dumps(body).encode(),
            headers={"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"},
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=PATIENCE) as response:
            return json.loads(response.read() or "null")

    def active_alerts(self) -> Any:
        return self.api("GET", "alerts?state=active")["items"]
