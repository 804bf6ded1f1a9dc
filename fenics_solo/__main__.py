"""The command line: `python -m fenics_solo check` and `python -m fenics_solo report DIR`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from .errors import SoloError


def report(directory: Path, out: Path) -> int:
    from .report.animation import animate
    from .report.plots import plot
    from .report.tables import summarise, write_history
    from .storage.journal import load_run

    result = load_run(directory)
    print(summarise(result))
    if result.explanation:
        print(result.explanation)
    if result.x is not None:
        plot(result, out / "report.png")
        write_history(result, out / "history.csv")
        animate(result, out / "design.gif")
        print(f"Wrote {out / 'report.png'}, {out / 'history.csv'} and {out / 'design.gif'}")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fenics_solo")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("check", help="test the installation, and say how to fix it")
    reporting = commands.add_parser("report", help="summarise and plot a run, finished or not")
    reporting.add_argument("directory", type=Path, help="the run's run_dir")
    reporting.add_argument("--out", type=Path, help="where to write (default: the run's directory)")
    arguments = parser.parse_args()
    try:
        if arguments.command == "report":
            return report(arguments.directory, arguments.out or arguments.directory)
        from .check import check

        return check()
    except (SoloError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
