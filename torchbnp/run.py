"""Run an experiment: python -m torchbnp.run EXPERIMENT.yaml."""

import argparse
import io
import shlex
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchbnp.base.errors import InputError, Interrupted, SamplingError
from torchbnp.base.extensions import import_source
from torchbnp.base.imports import quick_imports
from torchbnp.experiment.config import Experiment, load_experiment
from torchbnp.experiment.folder import RunFolder


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 finished, 2 bad input, 128 + its number for a signal, and 1 for a failure."""
    purpose = "Fit the model of an experiment file."
    parser = argparse.ArgumentParser("python -m torchbnp.run", description=purpose, parents=[run_options()])
    with plain_output():
        return execute(parser.parse_args(arguments))


def execute(options: argparse.Namespace) -> int:
    folder = None
    try:
        import_sources(options)
        experiment = experiment_of(options)
        if options.start_or_resume and not options.out:
            raise InputError("--start-or-resume needs --out, so that each start finds the same folder")
        resume = options.resume or (options.start_or_resume and RunFolder(options.out).config.is_file())
        folder = RunFolder.choose(options.experiment, options.out, resume)
        if resume:
            experiment = folder.continued(experiment)

        # Only now, so that a mistake in the settings is reported without waiting for PyTorch.
        with quick_imports():
            from torchbnp.experiment import groups, outputs, runner

        run = groups.run_groups if experiment.by else runner.run_experiment
        if summary := run(experiment, folder, options.device, resume):
            print((groups if experiment.by else outputs).closing_summary(summary, folder))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except (Interrupted, KeyboardInterrupt) as stop:
        print(f"Stopped.{_how_to_resume(folder, options)}", file=sys.stderr)
        return 128 + (stop.number if isinstance(stop, Interrupted) else signal.SIGINT)
    except SamplingError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except OSError as error:
        print(f"error: {error}.{_how_to_resume(folder, options)}", file=sys.stderr)
        return 1
    return 0


def import_sources(options: argparse.Namespace) -> list[str]:
    """Returns names for them that hold in any working folder."""
    return [import_source(source) for source in options.imports]


def experiment_of(options: argparse.Namespace, assignments: Sequence[str] = ()) -> Experiment:
    return load_experiment(options.experiment, options.config, [*options.set, *assignments], options.data)


@contextmanager
def plain_output() -> Iterator[None]:
    """Warnings without their source lines, and text that a narrow locale cannot fail on."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        yield


def _how_to_resume(folder: RunFolder | None, options: argparse.Namespace) -> str:
    if folder is None or not folder.config.exists():
        return ""
    words = [str(folder.config), *(word for source in options.imports for word in ("--import", source))]
    return f" To continue: python -m torchbnp.run {shlex.join(words)} --resume"


def import_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    purpose = "load your own models, components or weights from a .py file or a module"
    parser.add_argument("--import", dest="imports", action="append", default=[], metavar="FILE_OR_MODULE", help=purpose)
    return parser


def settings_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False, parents=[import_options()])
    add = parser.add_argument
    add("experiment", type=Path, metavar="EXPERIMENT.yaml")
    add("--data", type=Path, metavar="FILE", help="use this table, which has the experiment's column names")
    add(
        "--config", type=Path, action="append", default=[], metavar="PRESET.yaml", help="lay a preset over the settings"
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change one setting, as in sampler.chains=8")
    return parser


def run_options() -> argparse.ArgumentParser:
    parser = settings_options()
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="the run folder (default: a new one under runs/)")
    add("--device", default="auto", metavar="auto|cpu|cuda|cuda:N", help="default: a GPU if the job would gain")
    add("--resume", action="store_true", help="continue a run that was stopped or out of time, or extend one")
    add(
        "--start-or-resume", action="store_true", help="resume the run in --out if there is one, as a requeued job must"
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())
