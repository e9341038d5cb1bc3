"""Starting programs on loopback for a test, and stopping them after it."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import SMALL_BOOK, small_market, write_book

BIN = Path(sys.executable).parent
HOST = "127.0.0.1"


def small_book(folder, seed=0, **sections):
    """A book with every kind of stage but one response."""
    settings = SMALL_BOOK | {"models": {"responses": ["frequency"]}} | sections
    write_book(folder, *small_market(3000, seed), **settings)
    return folder / "book.toml"


def program(name, *more_folders):
    folders = [os.environ["PATH"], *map(str, more_folders)]
    return shutil.which(name, path=os.pathsep.join(folders)) or pytest.skip(f"{name} is absent")


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


def environment(**more):
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path} | {name: str(value) for name, value in more.items()}


def call(*command, env=None, expect=0, **options):
    ran = subprocess.run(
        list(map(str, command)),
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=1800,
        **options,
    )
    assert ran.returncode == expect, ran.stdout + ran.stderr
    return ran


@contextmanager
def serving(*command, env=None, stop=signal.SIGINT, **options):
    """Run a program in a process group of its own, all of which is ended afterwards."""
    process = subprocess.Popen(
        list(map(str, command)), env=env or environment(), start_new_session=True, **options
    )
    try:
        yield process
    finally:
        process.send_signal(stop)
        with suppress(subprocess.TimeoutExpired):
            process.wait(20)
        kill(process)


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def eventually(condition, seconds=360, every=0.5):
    """The first true value of a condition. A refused connection counts as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if value := condition():
                return value
        time.sleep(every)
    raise TimeoutError(f"Still not so after {seconds} s")


def listening(port):
    eventually(lambda: socket.create_connection((HOST, port), 1).close() is None)


@contextmanager
def postgres_server(port, role, password=None):
    """A new PostgreSQL server with one role, which needs no password unless it is given one."""
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    initdb, server, ready = (program(p, *folders) for p in ("initdb", "postgres", "pg_isready"))
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as home:
        if user:
            shutil.chown(home, user)
        Path(home, "password").write_text(password or "")
        login = ("scram-sha-256", "--pwfile", "password") if password else ("trust",)
        options = "-U", role, "-A", *login, "-E", "UTF8", "--no-sync"
        call(initdb, "-D", "data", *options, user=user, cwd=home)
        address = "-h", HOST, "-p", str(port)
        with serving(server, "-D", "data", *address, "-k", home, "-F", user=user, cwd=home):
            eventually(lambda: subprocess.call([ready, "-q", "-U", role, *address]) == 0)
            yield


def graphql(port, query):
    request = urllib.request.Request(
        f"http://{HOST}:{port}/graphql",
        json.dumps({"query": query}).encode(),
        {"Content-Type": "application/json"},
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(request, timeout=60) as response:
        return json.load(response)["data"]


def served_assets(port):
    """The keys of the assets in a Dagster UI, once it has loaded any."""
    nodes = eventually(lambda: graphql(port, "{ assetNodes { assetKey { path } } }")["assetNodes"])
    return {"/".join(node["assetKey"]["path"]) for node in nodes}


def table_hashes(run):
    return {asset: (m.table, m.details) for asset, m in run.manifests.items()}
