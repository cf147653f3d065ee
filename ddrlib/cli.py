"""The ``ddr`` command: argument parsing only."""

from __future__ import annotations

import argparse
import io
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ddrlib

__all__ = ["main"]

# The commands import what they need when they run, so that --help answers at once.
FORMS = ("first_order", "second_order", "integrator", "higher_order")
METHODS = ("steady-state", "kalman", "integral", "averaging", "nddr", "ewma", "moving-average")
READING = (
    "time day_first time_format time_zone decimal encoding sheet "
    "tag_column value_column quality_column quality"
)
FIT = "form max_delay"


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
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(arguments.command(arguments))
    except (ValueError, OSError) as error:
        print(f"ddr: error: {error}".replace("\n", " "), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ddr: interrupted", file=sys.stderr)
        return 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"ddr: warning: {message}", file=sys.stderr)


def _script() -> int:
    for stream in (sys.stdout, sys.stderr):  # a tag's name may not fit the terminal's encoding
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    return main()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ddr", description="Dynamic data reconciliation.")
    parser.add_argument("--version", action="version", version=f"ddrlib {ddrlib.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for add_command in (_add_reproduce, _add_reconcile, _add_identify):
        add_command(commands)
    return parser


def _add_reproduce(commands: Any) -> None:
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
    add("--scheduler", metavar="ADDRESS", help="run replicate studies on this Dask cluster")
    add("--accept", action="store_true", help="take results that differ from the committed ones")


def _add_reconcile(commands: Any) -> None:
    about = "reconcile your own data with a model file, or with a model identified from them"
    reconcile = commands.add_parser("reconcile", help=about, description=about, allow_abbrev=False)
    reconcile.set_defaults(command=_reconcile)
    add = reconcile.add_argument
    add("--model", type=Path, metavar="TOML", help="the model file; or give --inputs and --outputs")
    add("--out", type=Path, required=True, metavar="CSV", help="where to write the results")
    add("--report", type=Path, metavar="HTML", help="also write a page with the plots")
    add("--events", type=Path, metavar="FILE", help="also write the faults found: .csv or .xlsx")
    add("--totals", type=Path, metavar="FILE", help="also write the totals: .csv or .xlsx")
    add(
        "--period",
        help="of the totals: record (the default), hour, shift, day, week, month, or a length such "
        "as 12h; one starts at midnight, unless a time follows as in shift@06:00",
    )
    add("--smooth", action="store_true", help="use later samples too")
    add("--drop-suspects", action="store_true", help="leave out a meter while it seems biased")
    add("--method", metavar="NAME", help=f"one of {', '.join(METHODS)}")
    add("--window", type=int, metavar="N", help="samples, for a method that has a window")
    add("--data-time-unit", metavar="UNIT", help="of a numeric time column: ms, s, min, h or d")
    _add_data_arguments(reconcile, identifying=False)


def _add_identify(commands: Any) -> None:
    about = "fit transfer functions with dead time to your own data, and write a model file"
    identify = commands.add_parser("identify", help=about, description=about, allow_abbrev=False)
    identify.set_defaults(command=_identify)
    identify.add_argument("--out", type=Path, required=True, metavar="TOML", help="the model file")
    _add_data_arguments(identify, identifying=True)


def _add_data_arguments(parser: argparse.ArgumentParser, *, identifying: bool) -> None:
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="delimited text, a workbook, .mat or Parquet"
    )
    add = parser.add_argument_group("identification").add_argument
    add("--inputs", nargs="+", required=identifying, metavar="TAG")
    add("--outputs", nargs="+", required=identifying, metavar="TAG")
    add(
        "--form",
        choices=FORMS,
        default="auto",
        help="of every channel (default: the best for each)",
    )
    add("--max-delay", type=float, metavar="TIME", help="default: a quarter of the record")
    add = parser.add_argument_group("reading the data, when a message asks for it").add_argument
    add("--time", metavar="COLUMN", help="the time column")
    add("--day-first", action="store_const", const=True, help="01/02 is 1 February")
    add(
        "--month-first", action="store_const", const=False, dest="day_first", help="it is 2 January"
    )
    add("--time-format", metavar="PATTERN", help="such as '%%d.%%m.%%Y %%H:%%M', or 'number'")
    add("--time-zone", metavar="ZONE", help="of local timestamps, such as Europe/Berlin")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="of a workbook")
    add(
        "--tag-column",
        action="append",
        metavar="COLUMN",
        help="names the meter in each row of a long table; repeat it for several, or give 'none'",
    )
    add("--value-column", metavar="COLUMN", help="holds the readings of a long table")
    add(
        "--quality-column",
        action="append",
        metavar="COLUMN",
        help="holds their quality; repeat it for several",
    )
    add(
        "--quality",
        metavar="SCHEME",
        help="what its codes mean: opc-da, opc-hda, opc-ua, aveva, ip21, pi, ignition, wincc, phd, "
        "zero-good, zero-bad or none",
    )


def _pick(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names.split()}


def _identify(arguments: argparse.Namespace) -> int:
    from ddrlib.workflow.commands import identify_file
    from ddrlib.workflow.identification import Identification

    fit = Identification(arguments.inputs, arguments.outputs, _pick(arguments, FIT))
    identify_file(arguments.data, _pick(arguments, READING), fit, arguments.out)
    return 0


def _reconcile(arguments: argparse.Namespace) -> int:
    from ddrlib.workflow.commands import Outputs, reconcile_file
    from ddrlib.workflow.identification import Identification

    named = [bool(arguments.inputs), bool(arguments.outputs)]
    if (arguments.model and any(named)) or not (arguments.model or all(named)):
        raise ValueError("give either --model, or both --inputs and --outputs")
    source = arguments.model or Identification(
        arguments.inputs, arguments.outputs, _pick(arguments, FIT)
    )
    options = _pick(arguments, "method smooth drop_suspects window data_time_unit")
    outputs = Outputs(**_pick(arguments, "out report events totals period"))
    reconcile_file(arguments.data, _pick(arguments, READING), source, options, outputs)
    return 0


def _reproduce(arguments: argparse.Namespace) -> int:
    from ddrlib.reproduce.command import reproduce

    succeeded = reproduce(
        arguments.names,
        dict(arguments.parameter),
        quick=arguments.quick,
        out=arguments.out,
        image_format=arguments.format,
        jobs=arguments.jobs,
        accept=arguments.accept,
        scheduler=arguments.scheduler,
    )
    return 0 if succeeded else 1
