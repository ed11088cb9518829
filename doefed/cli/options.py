"""Arguments that several commands share."""

from pathlib import Path

import click

study_argument = click.argument("study_file", metavar="STUDY", type=click.Path(path_type=Path))
set_option = click.option("--set", "settings", multiple=True, metavar="SECTION.KEY=VALUE", help="Override a study key.")


def typed(path: Path) -> str:
    """As it would be typed in a command."""
    return f'"{path}"' if " " in str(path) else str(path)
