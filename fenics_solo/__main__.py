"""The command line: `python -m fenics_solo` with `optimize DECK`, `report DIR` or `check`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from .decks import GOALS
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


def optimize(given: dict[str, Any]) -> int:
    from .decks.optimize import optimize_deck

    for name in ("limits", "mirror"):
        given[name] = dict(given[name]) or None
    result = optimize_deck(**given)
    print(result.message)
    if result.x is not None:
        for name, state in (("Before", result.original), ("Design", result), ("Part", result.part)):
            print(f"{name}: {_described(state)}")
        print(f"CalculiX ran {sum(result.runs.values())} times. See {result.out / 'report.html'}")
    return 0 if result.success else 130 if result.interrupted else 1


def _described(state: dict[str, Any]) -> str:
    if "error" in state:
        return f"not solved: {state['error']}"
    limits = (
        f", {name} {own['value']:.5g}{'' if own['met'] else ' (beyond its limit)'}"
        for name, own in state["limits"].items()
    )
    return f"{state['fun']:.6g} at a volume of {state['volume']:.3f}{''.join(limits)}"


def _limit(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    return name, float(number)


def _plane(text: str) -> tuple[str | int, float | None]:
    axis, _, place = text.partition("=")
    return _axis(axis), float(place) if place else None


def _axis(text: str) -> Any:
    return int(text) if text.isdigit() else [*map(float, text.split(","))] if "," in text else text


def _add_deck_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", type=Path, metavar="DECK", help="a CalculiX input deck, which is not changed")
    add("--volume", type=float, metavar="SHARE", help="of the design space (default: 0.3)")
    add("--design", metavar="ELSET", help="the design space (default: all solids and shells)")
    add("--objective", metavar="GOAL", help=f"{GOALS} (default: by the deck's steps)")
    add("--limit", type=_limit, action="append", default=[], dest="limits", metavar="GOAL=VALUE")
    add("--radius", type=float, help="of the filter, or 0 for none (default: 1.5 elements)")
    add("--mirror", type=_plane, action="append", default=[], metavar="AXIS[=PLACE]")
    add("--extrusion", type=_axis, metavar="AXIS", help="one section along x, y, z or a vector")
    add(
        "--draw",
        type=_axis,
        metavar="AXIS",
        help="no undercut: a die leaves along it, or --draw=-z",
    )
    add("--min-feature-size", type=float, metavar="SIZE", help="of members and of gaps")
    add("--max-evaluations", type=int, metavar="N", help="runs before the final one (default: 20)")
    add("--max-time", type=float, metavar="SECONDS", help="after which no run starts")
    add("--seed", type=int, default=0)
    add("--out", type=Path, metavar="DIR", help="run again with it to resume (default: DECK-solo)")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fenics_solo")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_deck_flags(commands.add_parser("optimize", help="lay out the part in a CalculiX deck"))
    commands.add_parser("check", help="test the installation, and say how to fix it")
    reporting = commands.add_parser("report", help="summarise and plot a run, finished or not")
    reporting.add_argument("directory", type=Path, help="the run's run_dir")
    reporting.add_argument("--out", type=Path, help="where to write (default: the run's directory)")
    arguments = parser.parse_args()
    try:
        if arguments.command == "optimize":
            return optimize({k: v for k, v in vars(arguments).items() if k != "command"})
        if arguments.command == "report":
            return report(arguments.directory, arguments.out or arguments.directory)
        from .check import check

        return check()
    except (SoloError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
