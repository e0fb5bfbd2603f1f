"""Markdown tables, and the figures and targets in their cells."""

import os
import platform
import re
from pathlib import Path
from typing import NamedTuple

import psutil


class Target(NamedTuple):
    """A bound on a figure: `relation` is "≥" or "≤"."""

    relation: str
    bound: float
    unit: str = "×"

    def verdict(self, value):
        is_met = value >= self.bound if self.relation == "≥" else value <= self.bound
        return "met" if is_met else "**missed**"

    def beside(self, value):
        return f"{number(value)}{self.unit} ({self}, {self.verdict(value)})"

    def __str__(self):
        return f"{self.relation} {self.bound:g}{self.unit}"


def at_least(bound, unit="×"):
    return Target("≥", bound, unit)


def at_most(bound, unit="×"):
    return Target("≤", bound, unit)


def number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}" if value % 1 else f"{value:g}"


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{number(seconds / size)} {unit}"
    return f"{number(seconds * 1e6)} µs"


def megabytes(size):
    return f"{number(size / 1e6)} MB"


def table(title, rows):
    """Rows that map headings to cells, as Markdown. A cell that a row lacks is left empty."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = ([row.get(heading, "") for heading in headings] for row in rows)
    lines = [headings, ["---"] * len(headings), *cells]
    return "\n".join([f"## {title}", "", *(f"| {' | '.join(line)} |" for line in lines)])


def cpu_field(name):
    """A line of Linux's description of the processor; empty on other systems."""
    path = Path("/proc/cpuinfo")
    found = path.exists() and re.search(rf"^{name}\s*: (.*)", path.read_text(), re.MULTILINE)
    return found[1] if found else ""


def machine():
    flags = cpu_field("flags").split()
    vectors = [name for name, flag in (("AVX2", "avx2"), ("AVX-512", "avx512f")) if flag in flags]
    return ", ".join(
        [
            cpu_field("model name") or platform.processor(),
            *vectors,
            f"{os.cpu_count()} cores",
            f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
            f"{platform.system()} {platform.machine()}",
            f"Python {platform.python_version()}",
        ]
    )
