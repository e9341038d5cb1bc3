"""Serving sign-off packs on loopback beside the UI, since a page may not link to a file."""

import os
import socket
import subprocess
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from insurance_assets.errors import InsuranceAssetsError
from insurance_assets.store import Store

ADDRESS = "INSURANCE_ASSETS_PACKS"
HOST = "127.0.0.1"


def links(book: str) -> dict[str, str]:
    """Where a book's packs can be opened, if they are being served."""
    if not (address := os.environ.get(ADDRESS)):
        return {}
    return {f"{run} pack": f"{address}/{book}/{run}" for run in ("latest", "approved")}


def start(store: Store) -> str:
    """Serve a store's packs for as long as this process, or what it becomes by exec, lives."""
    ended, alive = os.pipe()
    os.set_inheritable(alive, True)
    with socket.create_server((HOST, 0)) as listener:
        command = [sys.executable, "-m", __name__, store.location, str(listener.fileno())]
        subprocess.Popen(command, stdin=ended, pass_fds=[listener.fileno()], start_new_session=True)
        os.close(ended)
        return f"http://{HOST}:{listener.getsockname()[1]}"


def _page(location: str, path: str) -> tuple[HTTPStatus, str, bytes]:
    store = Store(location)
    book, _, name = path.strip("/").partition("/")
    try:
        if book not in {run.book for run in store.runs()}:
            raise InsuranceAssetsError("The store has no run of this book yet.")
        run = store.approved(book) if name == "approved" else store.run(name, book)
        if run is None:
            raise InsuranceAssetsError(f"No run of {book} is in force.")
        if (pack := run.manifest("signoff_pack").files.get("pack.html")) is None:
            raise InsuranceAssetsError(f"Run {run.id[:8]} failed to make its pack.")
        return HTTPStatus.OK, "text/html", store.files.read(pack)
    except InsuranceAssetsError as error:
        return HTTPStatus.NOT_FOUND, "text/plain", str(error).encode()


def _serve(location: str, descriptor: str) -> None:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            # Another site's name can be made to point here, and its pages must not read a pack.
            if self.headers.get("Host", "").partition(":")[0] not in (HOST, "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN)
                return
            status, kind, content = _page(location, self.path)
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_: Any) -> None:
            """Requests are not worth a line in the terminal."""

    server = ThreadingHTTPServer((HOST, 0), Handler, bind_and_activate=False)
    server.socket = socket.socket(fileno=int(descriptor))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    sys.stdin.read()  # returns when the UI's process ends


if __name__ == "__main__":
    _serve(*sys.argv[1:])
