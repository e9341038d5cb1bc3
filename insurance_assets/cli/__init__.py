"""The `insurance-assets` command. Its modules import nothing heavy until a command is run."""

import warnings
from importlib import import_module
from typing import Any

import click

from insurance_assets.cli.output import note, note_progress
from insurance_assets.progress import sent_to

COMMANDS = (
    "demo",
    "init",
    "run",
    "ui",
    "runs",
    "show",
    "audit",
    "verify",
    "replay",
    "diff",
    "approve",
    "withdraw",
    "erase",
    "export",
    "score",
)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"Warning: {' '.join(str(message).split())}")


class Commands(click.Group):
    """Loads each command from the module of its name, and words errors and warnings plainly."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        return None

    def invoke(self, ctx: click.Context) -> Any:
        from insurance_assets.errors import BookError, InsuranceAssetsError

        try:
            with warnings.catch_warnings(), sent_to(note_progress):
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except InsuranceAssetsError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, BookError) else 1)


@click.group(
    "insurance-assets", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="insurance-assets")
def main() -> None:
    """Rating-factor relativities for the whole market, with a record of where they came from.

    Exits 0 on success, 1 on a failed run, check or verification, and 2 on a wrong call or book.
    """
