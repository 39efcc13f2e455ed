"""The `relaxad` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from .. import __version__
from ._demo import demo
from ._reproduce import STUDIES, reproduce


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="relaxad", description="Relaxation Runge-Kutta solvers with exact discrete adjoints."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit a pendulum through a relaxed solve")
    rerun = commands.add_parser("reproduce", help="rerun the experiments of Bencomo and Chan")
    rerun.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(STUDIES)}; default all"
    )
    rerun.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="default results"
    )
    rerun.add_argument("--quick", action="store_true", help="fewer methods and smaller problems")
    options = parser.parse_args(arguments)

    jax.config.update("jax_enable_x64", True)
    if options.command == "demo":
        return 0 if demo() else 1
    if unknown := [name for name in options.names if name not in STUDIES]:
        rerun.error(f"unknown experiment {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    try:
        return 0 if reproduce(options.names or list(STUDIES), options.out, options.quick) else 1
    except ModuleNotFoundError as error:
        print(f"relaxad: {error}", file=sys.stderr)
    except OSError as error:
        print(
            f"relaxad: cannot write the results ({error}). Choose another --out.", file=sys.stderr
        )
    return 2
