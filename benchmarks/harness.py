"""Timing and reporting, shared by the benchmarks."""

import functools
import importlib
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

import jax

ROOT, FIRST_RELEASE, SECOND_RELEASE = Path(__file__).parents[1], "23c5cf8", "3fec990"
DATA = Path(os.environ.get("JAXDEMOG_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Timing:
    result: object
    first: float  # seconds, with any compilation
    warm: float  # seconds, the best of the later calls


def timed(work, repeats=5):
    """Time `work()` once cold and `repeats` times warm."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], min(seconds[1:] or seconds))


def in_turns(ours, peer, rounds=3):
    """Our best warm time and a slow peer's timing, taken in turns, for a shared machine's speed drifts."""
    pairs = [(timed(ours, 10).warm, timed(peer, 0)) for _ in range(rounds)]
    return min(warm for warm, _ in pairs), min((timing for _, timing in pairs), key=lambda timing: timing.warm)


@functools.cache
def _has_r(packages):
    probe = ["Rscript", "-e", ";".join(["1", *(f"library({name})" for name in packages)])]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def rscript(script, *arguments, packages=()):
    """What the R `script` beside this file prints, or None, with the command to install it, if R is missing."""
    if not _has_r(tuple(packages)):
        print("skipped R: apt-get install", "r-base-core", *(f"r-cran-{name.lower()}" for name in packages))
        return None
    command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@functools.cache
def _release(commit):
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", commit, "jaxdemog"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"skipped an earlier release: run this in a clone that has commit {commit}")
        return None
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive.stdout, check=True)
    return folder


def in_a_process(code, *arguments, release=None):
    """The JSON that `code` prints in a fresh process with nothing cached, or None if that `release` is missing."""
    if release and not _release(release):
        return None
    path = os.pathsep.join([_release(release).name if release else str(ROOT), str(ROOT / "benchmarks")])
    environment = os.environ | {"PYTHONPATH": path, "JAXDEMOG_CACHE": "", "PYTHONWARNINGS": "ignore"}
    command = [sys.executable, "-P", "-c", textwrap.dedent(code), *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def peak_gigabytes():
    """Of this process alone. `getrusage` would count what its parent held."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def optional(package):
    """The peer `package`, or None, with the command to install it, if it is missing."""
    try:
        return importlib.import_module(package)
    except ImportError:
        print(f"skipped {package}: pip install {package}")
        return None


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    device = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    return f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores; JAX {jax.__version__} on {device}"


def heading(title):
    print(f"{title}\n{hardware()}")


def report(name, seconds, ours=None, note=""):
    """Print one time and, for a peer, how many times as fast we are. The suite collects these from a log."""
    ratio = f"{seconds / ours:8.2f} x" if ours else " " * 10
    print(f"  {name:<44}{seconds:12.4f} s {ratio}  {note}".rstrip(), flush=True)
    if log := os.environ.get("JAXDEMOG_BENCHMARK_LOG"):
        with open(log, "a") as file:
            print(
                json.dumps({"name": name, "seconds": seconds, "ratio": ours and seconds / ours, "note": note}),
                file=file,
            )


def report_ours(name, timing, note=""):
    report(f"{name}, first call", timing.first)
    report(f"{name}, warm", timing.warm, note=note)
    return timing.warm
