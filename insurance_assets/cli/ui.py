"""`insurance-assets ui`."""

import os
import sys
from pathlib import Path

import click

from insurance_assets.cli.options import store_option
from insurance_assets.cli.output import note


@click.command()
@click.argument("book", required=False, type=click.Path(path_type=Path))
@click.option("--port", type=click.IntRange(1, 65535), default=3000, show_default=True)
@store_option
def ui(book: Path | None, port: int, store: str | None) -> None:
    """Serve the Dagster UI on loopback, and run schedules and sensors.

    Without BOOK it serves those in INSURANCE_ASSETS_BOOK, else those run into this store.
    """
    from insurance_assets import graph
    from insurance_assets.defs import location, packs
    from insurance_assets.defs.assets import group
    from insurance_assets.defs.home import dagster_home
    from insurance_assets.store import Store

    opened = Store(store)
    paths = [book] if book else location.named_books() or location.known_books(opened)
    books = location.load_books(paths)  # a mistake is better told here than inside the server
    _require_free(packs.HOST, port)
    environment = os.environ | {
        location.BOOKS: os.pathsep.join(str(path.resolve()) for path in paths),
        "INSURANCE_ASSETS_STORE": opened.location,
        packs.ADDRESS: packs.start(opened),
        "DAGSTER_HOME": str(dagster_home(opened)),
        "DAGSTER_DISABLE_TELEMETRY": "1",
    }
    address = f"http://{packs.HOST}:{port}"
    note(f"Starting Dagster at {address} (Ctrl-C stops it)")
    unfolded = ",".join(
        f"global@global:{name}"
        for loaded in books
        for name in dict.fromkeys([loaded.name, *(group(loaded, s) for s in graph.stages(loaded))])
    )
    note(f"The lineage graph: {address}/asset-groups?expanded={unfolded}")
    serve = ["dev", "-m", location.__name__, "-a", "definitions"]
    serve += ["-h", packs.HOST, "-p", str(port)]
    quiet = ["--log-level", "warning", "--code-server-log-level", "warning"]
    # Dagster recommends `dg dev` instead, but that is another package and needs a project folder.
    python = [sys.executable, "-W", "ignore:Function `dev_command` is superseded"]
    os.execve(sys.executable, [*python, "-m", "dagster", *serve, *quiet], environment)


def _require_free(host: str, port: int) -> None:
    import socket

    from insurance_assets.errors import BookError

    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise BookError(
            f"Port {port} cannot be used ({cause}). Choose another with --port."
        ) from None
