"""Prefect's server for one command. It loads beside the command's own imports, in a process of its own.

It opens no database until it is told to, and it ends when its input does, so it cannot outlive the command.
Prefect's own temporary server costs each run 2 to 3 s more of CPU, and starts 2 s later. It also outlives a
command that is killed, and starts again for ever on a damaged database.
"""

import atexit
import gc
import os
import select
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

from .. import interrupts, prefect_setup

_LAST_WRITES_S = 5.0


class TemporaryServer:
    def __init__(self) -> None:
        prefect_setup.quieten()
        self.url: str | None = None
        with interrupts.sheltering():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
            )
        atexit.register(self.stop)  # before Prefect's own, which send their last records

    def open(self) -> None:
        """Lets it open its database, and returns at once."""
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(b"\n")

    def is_starting(self) -> bool:
        """Whether it has yet to answer. Windows cannot ask a pipe, and says no."""
        assert self._process.stdout
        with suppress(OSError):
            return not select.select([self._process.stdout], [], [], 0)[0]
        return False

    def wait(self, longest_s: float) -> bool:
        """Whether it now serves at ``url``."""
        assert self._process.stdout
        if self.url is None:
            (timer := threading.Timer(longest_s, self._process.kill)).start()
            try:
                self.url = self._process.stdout.readline().decode().strip() or None
            finally:
                timer.cancel()
        return self.url is not None

    def stop(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_LAST_WRITES_S if self.url else 0)
        self._process.kill()
        self._process.wait()
        loading.cache_clear()


@cache
def loading() -> TemporaryServer:
    """The one server of this process."""
    return TemporaryServer()


def is_another(url: str | None) -> bool:
    """Whether this is the address of a server, and not of ours."""
    return bool(url) and not (loading.cache_info().currsize and loading().url == url)


def forgo() -> None:
    if loading.cache_info().currsize and not loading().url:
        loading().stop()


def _serve() -> None:
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a plug-in prints is not our address
    # One transaction for each event would keep a whole core busy beside a job of small frames.
    for service in ("TASK_RUN_RECORDER", "EVENT_PERSISTER"):
        os.environ.setdefault(f"PREFECT_SERVER_SERVICES_{service}_BATCH_SIZE", "200")
    gc.disable()  # importing makes many objects and no garbage
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=True, final=True)
    if not os.read(0, 1):
        return
    listening = socket.socket(proto=socket.IPPROTO_TCP)  # by which asyncio knows to send without delay
    listening.bind(("127.0.0.1", 0))

    class Server(uvicorn.Server):
        async def startup(self, sockets: Any = None) -> None:
            await super().startup(sockets)
            gc.freeze()
            gc.enable()
            if self.started:
                answer.write(f"http://127.0.0.1:{listening.getsockname()[1]}/api\n")
                answer.flush()

    server = Server(uvicorn.Config(app, log_level="critical", lifespan="on"))

    def watch() -> None:
        while os.read(0, 1):
            pass
        server.should_exit = True

    threading.Thread(target=watch, daemon=True).start()
    server.run([listening])


if __name__ == "__main__":
    try:
        _serve()
    finally:
        os._exit(0)
