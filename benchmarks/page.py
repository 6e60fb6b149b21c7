"""Writing results into docs/benchmarks.md."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil

os.environ.setdefault("PROXFORM_JIT", "always")  # the steady state: first use is measured apart
DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def machine():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("cvxpy", "scs", "clarabel", "numpy", "numba"))
    memory = psutil.virtual_memory().total / 2**30
    processor = found[1] if found else platform.processor()
    hardware = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB"
    return f"{hardware}; Python {platform.python_version()}, {packages}."


def publish(section, text):
    """Replace what stands between the section's two markers."""
    print(text, end="\n\n", flush=True)
    page = DOCS / "benchmarks.md"
    pattern = re.compile(f"(?<=<!-- {section} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    page.write_text(pattern.sub(lambda _: text + "\n", page.read_text(encoding="utf-8"), 1), encoding="utf-8")
