"""The `torchbnp` command, also `python -m torchbnp`. Each action imports what it needs, so that help comes at once."""

import argparse
import json
import shlex
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from torchbnp import run
from torchbnp.base.errors import InputError, suggestion
from torchbnp.base.imports import quick_imports
from torchbnp.base.version import __version__

if TYPE_CHECKING:
    import pandas as pd

MOST_PRINTED_COLUMNS = 9  # of a sweep's table


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 finished, 2 bad input, and otherwise as `torchbnp.run` does."""
    options = _parser().parse_args(arguments)
    try:
        with run.plain_output():
            if getattr(options, "table", None) and options.table.exists():
                raise InputError(f"{options.table} exists; choose another --out")
            return options.action(options) or 0
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def _check(options: argparse.Namespace) -> None:
    run.import_sources(options)
    experiment = run.experiment_of(options)
    with quick_imports():
        from torchbnp.experiment.checking import checked

    print(plan := checked(experiment))
    plan.memory.require(experiment.memory_limit_gb)
    print("The settings and the data are ready to run.")


def _doctor(options: argparse.Namespace) -> int:
    from torchbnp.experiment.doctor import examine, is_healthy

    found = examine(partial(print, flush=True))
    if options.json:
        options.json.write_text(json.dumps(found, indent=2) + "\n", "utf-8")
        print(f"Wrote {options.json}, which you can attach to a bug report.")
    return 0 if is_healthy(found) else 1


def _compile(options: argparse.Namespace) -> None:
    from torchbnp.experiment.examples import shipped
    from torchbnp.experiment.shipped_jobs import MAIN_JOB, OTHER_JOBS, compile_job

    known = [name for name, path in shipped().items() if path.parent.name == "experiments"]
    if unknown := [name for name in options.names if name not in known]:
        raise InputError(f"there is no example '{unknown[0]}'; {suggestion(unknown[0], known)}")
    for name in options.names or (MAIN_JOB, *OTHER_JOBS):
        print(f"Compiling the kernels of {name}.", flush=True)
        compile_job(name)


def _examples(options: argparse.Namespace) -> None:
    from torchbnp.experiment.examples import copy_example, listing

    if options.name is None:
        print(listing(), "To copy one here: torchbnp examples NAME", sep="\n")
    else:
        print("Wrote", " and ".join(map(str, copy_example(options.name, options.out))))


def _submit(options: argparse.Namespace) -> None:
    from torchbnp.cluster.submit import submit
    from torchbnp.experiment.folder import RunFolder

    out = RunFolder.choose(options.experiment, options.out, resume=False).path
    jobs = submit(lambda swept: run.experiment_of(options, swept), options.sweep, out, run.import_sources(options))
    for name, number in jobs.items():
        print(f"{out / name}: job {number}")
    print(f"For their progress and results: torchbnp gather {shlex.quote(str(out))}")


def _gather(options: argparse.Namespace) -> None:
    from torchbnp.cluster.sweep import SweepFolder

    table = SweepFolder(options.folder).table()
    _show(table, options.folder / "summary.csv", table.columns.get_loc("status") + MOST_PRINTED_COLUMNS)
    print(f"The whole table: {options.folder / 'summary.csv'}")


def _compare(options: argparse.Namespace) -> None:
    from torchbnp.modelling.comparison import compare

    run.import_sources(options)
    _show(compare(*options.runs), options.table)


def _report(options: argparse.Namespace) -> None:
    run.import_sources(options)
    with quick_imports():
        from torchbnp.experiment.redrawing import redraw

    redraw(options.run, options.figures)
    print(f"Report: {options.run / 'report.html'}")


def _screen(options: argparse.Namespace) -> None:
    from torchbnp.experiment.config import parse_reading
    from torchbnp.modelling.loading import load

    run.import_sources(options)
    reading, fit = parse_reading(options.set), load(options.run)
    if not hasattr(fit, "screen"):
        raise InputError(f"{options.run} is a {fit.model.kind} model, and screening needs one of kind curves")
    _show(fit.screen(options.file, probability=options.probability, reading=reading), options.table)
    print(fit.screening_notice, file=sys.stderr)


def _show(table: "pd.DataFrame", path: Path | None, columns: int | None = None) -> None:
    from torchbnp.data.reading.formats.spreadsheets import write_csv

    print(table.iloc[:, :columns].to_string(index=False, float_format="{:.6g}".format, na_rep=""))
    if path:
        write_csv(table, path)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchbnp", description="Bayesian nonparametric inference with batched PyTorch chains."
    )
    parser.add_argument("--version", action="version", version=f"torchbnp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    output = argparse.ArgumentParser(add_help=False, parents=[run.import_options()])
    output.add_argument("--out", dest="table", type=Path, metavar="FILE.csv", help="also write the table here")

    def command(name: str, action: object, purpose: str, *parents: argparse.ArgumentParser) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, parents=parents)
        added.set_defaults(action=action)
        return added

    command("run", run.execute, "fit the model of an experiment file", run.run_options())
    command("check", _check, "check an experiment and its data, without sampling", run.settings_options())

    add = command("doctor", _doctor, "describe this machine, and check its GPU").add_argument
    add("--json", type=Path, metavar="FILE", help="also write the findings here")

    add = command("compile", _compile, "compile the CPU's kernels now, so that no first run waits").add_argument
    add("names", nargs="*", metavar="NAME", help="the examples whose kernels to compile (default: every model's)")

    add = command("examples", _examples, "list the examples, or copy one as a starting point").add_argument
    add("name", nargs="?", metavar="NAME", help="the experiment or preset to copy")
    add("--out", type=Path, default=Path(), metavar="DIR", help="where to (default: here)")

    add = command("report", _report, "draw a run's figures and report again", run.import_options()).add_argument
    add("run", type=Path, metavar="RUN", help="a finished run's folder")
    add("--figures", choices=["pdf", "svg"], help="the format beside PNG (default: the run's)")

    add = command("compare", _compare, "rank saved runs of the same data by LPML", output).add_argument
    add("runs", nargs="+", metavar="RUN", help="run folders or saved fits")

    add = command("screen", _screen, "check new subjects' curves against a saved run", output).add_argument
    add("run", metavar="RUN", help="a run folder or saved fit of kind curves")
    add("file", type=Path, metavar="FILE", help="measurements, with the run's column names")
    add("--probability", type=float, help="in the simultaneous band (default: the run's)")
    add("--set", action="append", default=[], metavar="data.KEY=VALUE", help="how to read the file")

    add = command("submit", _submit, "queue an experiment, or a sweep, on Slurm", run.settings_options()).add_argument
    add("--sweep", action="append", default=[], metavar="KEY=A,B", help="a job for each value, or for seed=1..5")
    add("--out", type=Path, metavar="DIR", help="the folder of all its runs (default: a new one under runs/)")

    add = command("gather", _gather, "put the results of submitted runs in one table").add_argument
    add("folder", type=Path, metavar="DIR", help="the folder that submit made")
    return parser


if __name__ == "__main__":
    sys.exit(main())
