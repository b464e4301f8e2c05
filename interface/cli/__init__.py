"""The `hazardry` command."""

from hazardry.cli.program import main
