"""The ``ddr`` command: argument parsing only."""

from __future__ import annotations

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import ddrlib

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``ddr``.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default, those of the command line.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for a failed notebook, 2 for bad input, 130 if stopped.
    """
    arguments = _parser().parse_args(argv)
    try:
        return int(arguments.command(arguments))
    except (ValueError, OSError) as error:
        print(f"ddr: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ddr: interrupted", file=sys.stderr)
        return 130


def _script() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    return main()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ddr", description="Dynamic data reconciliation.")
    parser.add_argument("--version", action="version", version=f"ddrlib {ddrlib.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    about = "run notebooks, and write their figures, tables, scorecard and gallery"
    reproduce = commands.add_parser("reproduce", help=about, description=about, allow_abbrev=False)
    reproduce.set_defaults(command=_reproduce)
    add = reproduce.add_argument
    add(
        "names",
        nargs="*",
        metavar="NAME",
        help="a source, such as tian, or a notebook (default: all)",
    )
    add("--quick", action="store_true", help="use few replicates; never writes to figures/")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write (default: figures/, or results/ with --quick, -p or --format)",
    )
    add("--format", choices=["png", "pdf", "svg"], default="png", help="of the figures")
    add("--jobs", type=int, metavar="N", help="how many cores to use (default: all)")
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("KEY", "VALUE"),
        help="set a notebook parameter, such as -p seed 7",
    )
    add("--accept", action="store_true", help="take results that differ from the committed ones")
    return parser


def _reproduce(arguments: argparse.Namespace) -> int:
    from ddrlib.report._reproduce import reproduce

    succeeded = reproduce(
        arguments.names,
        dict(arguments.parameter),
        quick=arguments.quick,
        out=arguments.out,
        image_format=arguments.format,
        jobs=arguments.jobs,
        accept=arguments.accept,
    )
    return 0 if succeeded else 1
