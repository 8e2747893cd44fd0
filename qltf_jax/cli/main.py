"""The entry point: run one command, and turn whatever happens into output and an exit status."""

import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from qltf_jax.cli.arguments import parse
from qltf_jax.cli.cache import compiled_code_kept
from qltf_jax.cli.report import check_plot, print_report, save_plot

_ERROR, _INTERRUPTED = 2, 130

# The library's messages name its keyword arguments; these are their counterparts here.
_IN_A_STUDY = {
    r"\bresample=True": "resample = true",
    r"\buse harmonic_balance\b": "use qltf balance",
    r"\btolerance=(\S)": r"tolerance = \1",
    r"\btime=False": "time = false",
    r"\bcolumns=": "column =",
    r"\br\.status\b": "the status",
    r"\buse steady_state\b": "use qltf simulate --spectrum",
}
_AS_FLAGS = {
    r"\bresample=True": "--resample",
    r"\btime=False(?: and columns=)?": "--no-time",
    r"\btime_unit=": "--time-unit=",
    r"\boffset=True": "offset = true in [fit]",
    r"\b(time|sheet|resample|header|decimal|encoding|axis|floor|offset)=": r"--\1=",
    r"(--[a-z-]+)=(?=[\s,;]|$)": r"\1",
    r"\bcolumns=": "-u and -y",
    r"\bperiodic=False": "periodic = false in [fit]",
    r"Baseline\.from_data\S*": "qltf estimate --save",
    r"reshape them to \(experiments, periods, \d+\)": "leave --period out",
    r"as in u\[:, 1:\], y\[:, 1:\]": "with --skip-periods",
    r"give u and y the shape \(experiments, periods, samples\)": "give their length as --period",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``qltf``. Returns 0, or 1 if `diagnose` finds a change, or 2 for any error."""
    if argv is None:
        gc.freeze()  # no collection, nor the exit, then walks through all of JAX
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:  # --help, --version, or a wrong command line
        return _ERROR if stop.code else 0
    wording = _AS_FLAGS if "files" in args else _IN_A_STUDY

    def say(kind: str, message: Any) -> None:
        for pattern, words in wording.items():
            message = re.sub(pattern, words, str(message))
        print(f"qltf: {kind}: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning)
        warnings.showwarning = lambda text, *_, **__: say("warning", " ".join(str(text).split()))
        try:
            # A program that calls this function keeps its own JAX settings.
            with compiled_code_kept() if argv is None and args.cache else nullcontext():
                return _run(args)
        except KeyboardInterrupt:
            return _INTERRUPTED
        except Exception as error:
            say("error", _describe(error))
            return _ERROR


def _run(args: Any) -> int:
    plot = getattr(args, "plot", None)
    if plot is not None:
        check_plot(plot)
    report = args.run(args)
    try:
        print_report(report, args.command, args.format)
    except OSError as error:
        # Python flushes once more at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise
    if plot is not None:
        save_plot(report, plot)
    return report.status


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; lower the order, or the number of tones or points"
    return f"unexpected {type(error).__name__}: {' '.join(str(error).split())[:400]}"
