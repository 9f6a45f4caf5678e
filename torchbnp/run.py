"""Run an experiment: python -m torchbnp.run EXPERIMENT.yaml."""

import argparse
import io
import shlex
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from torchbnp.errors import InputError, Interrupted, SamplingError
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.folder import RunFolder


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 finished, 2 bad input, 128 + its number for a signal, and 1 for a failure."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a column's name must not fail a finished run in a narrow locale
        sys.stdout.reconfigure(errors="backslashreplace")
    folder = None
    try:
        experiment = load_experiment(options.experiment, options.config, options.set, options.data)
        folder = RunFolder.choose(options.experiment, options.out, options.resume)
        if options.resume:
            folder.require_same_settings(experiment)

        # Only now, so that a mistake in the settings is reported without waiting for PyTorch.
        from torchbnp.experiment.outputs import closing_summary
        from torchbnp.experiment.runner import run_experiment

        print(closing_summary(run_experiment(experiment, folder, options.device, options.resume), folder))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except (Interrupted, KeyboardInterrupt) as stop:
        print(f"Stopped.{_how_to_resume(folder)}", file=sys.stderr)
        return 128 + (stop.number if isinstance(stop, Interrupted) else signal.SIGINT)
    except SamplingError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except OSError as error:
        print(f"error: {error}.{_how_to_resume(folder)}", file=sys.stderr)
        return 1
    return 0


def _how_to_resume(folder: RunFolder | None) -> str:
    if folder is None or not folder.config.exists():
        return ""
    return f" To continue: python -m torchbnp.run {shlex.quote(str(folder.config))} --resume"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m torchbnp.run", description="Fit the model of an experiment file.")
    add = parser.add_argument
    add("experiment", type=Path, metavar="EXPERIMENT.yaml")
    add("--data", type=Path, metavar="FILE", help="use this table, which has the experiment's column names")
    add("--out", type=Path, metavar="DIR", help="the run folder (default: a new one under runs/)")
    add(
        "--config", type=Path, action="append", default=[], metavar="PRESET.yaml", help="lay a preset over the settings"
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change one setting, as in sampler.chains=8")
    add("--device", default="auto", metavar="auto|cpu|cuda|cuda:N", help="default: CUDA if there is one")
    add("--resume", action="store_true", help="continue a stopped run, or extend one whose sampler.draws is raised")
    return parser


if __name__ == "__main__":
    sys.exit(main())
