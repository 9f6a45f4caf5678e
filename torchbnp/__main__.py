"""The `torchbnp` command, also `python -m torchbnp`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import torchbnp
from torchbnp.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 finished, 2 bad input, and otherwise as `torchbnp.run` does."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if list(arguments[:1]) == ["run"]:
        from torchbnp import run

        return run.main(arguments[1:])
    options = _parser().parse_args(arguments)
    try:
        if options.out and options.out.exists():
            raise InputError(f"{options.out} exists; choose another --out")
        with warnings.catch_warnings(record=True) as caught:
            table = options.action(options)
        print(table.to_string(index=False, float_format="{:.6g}".format))
        for warning in caught:
            print(f"warning: {warning.message}", file=sys.stderr)
        if options.out:
            table.to_csv(options.out, index=False)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _compare(options: argparse.Namespace) -> "pd.DataFrame":
    return torchbnp.compare(*options.runs)


def _screen(options: argparse.Namespace) -> "pd.DataFrame":
    from torchbnp.models.curves.fit import CurvesFit
    from torchbnp.models.curves.screening import NOTICE

    fit = torchbnp.load(options.run)
    if not isinstance(fit, CurvesFit):
        raise InputError(f"{options.run} is a {fit.model.kind} model, and screening needs one of kind curves")
    table = fit.screen(options.file, probability=options.probability)
    print(NOTICE, file=sys.stderr)
    return table


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchbnp", description=torchbnp.__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("run", help="fit the model of an experiment file")
    output = argparse.ArgumentParser(add_help=False)
    output.add_argument("--out", type=Path, metavar="FILE.csv", help="also write the table here")

    compare = commands.add_parser("compare", parents=[output], help="rank saved runs of the same data by LPML")
    compare.add_argument("runs", nargs="+", metavar="RUN", help="run folders or saved fits")
    compare.set_defaults(action=_compare)

    screen = commands.add_parser("screen", parents=[output], help="check new subjects' curves against a saved run")
    screen.add_argument("run", metavar="RUN", help="a run folder or saved fit of kind curves")
    screen.add_argument("file", type=Path, metavar="FILE", help="measurements, with the run's column names")
    screen.add_argument("--probability", type=float, help="in the simultaneous band (default: the run's)")
    screen.set_defaults(action=_screen)
    return parser


if __name__ == "__main__":
    sys.exit(main())
