"""The command line, and the tables that a command prints."""

import argparse
import itertools
import platform
from pathlib import Path

import jax

PICTURES = Path(__file__).parents[2] / "docs" / "pictures"


def options(text, models, *flags):
    """The command line: some `models`, by default all, and switches."""
    parser = argparse.ArgumentParser(
        description=text, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", default=list(models))
    for flag in flags:
        parser.add_argument(flag, action="store_true")
    return parser.parse_args()


def machine():
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {platform.machine()}"
    )


def figure(value):
    """Two significant digits, with no exponent. A third would be noise."""
    value = float(f"{value:.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}"


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_records(title, records):
    """A table with a column for each key."""
    first = next(records := iter(records))
    print_table(title, list(first), (row.values() for row in itertools.chain([first], records)))
