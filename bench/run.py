#!/usr/bin/env python3
"""Runs coffer beside its peers, taking turns, and prints medians. Every restore is compared with its source."""

import argparse
import contextlib
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import inputs
from measure import Sample, binaries, median, print_table, remove
from tools import OURS, PEERS, CofferServer, Tool

Steps = Iterator[tuple[str, Sample]]


@contextlib.contextmanager
def in_place_of(path: Path, other: Path) -> Iterator[None]:
    aside = path.with_suffix(".aside")
    path.rename(aside)
    other.rename(path)
    try:
        yield
    finally:
        path.rename(other)
        aside.rename(path)


def linux(tool: Tool, memory: Path) -> Steps:
    older, newer = (inputs.linux_tree(memory, version) for version in inputs.linux_versions())
    yield "Linux source, first backup", tool.backup(older)
    yield "Linux source, unchanged", tool.backup(older)
    yield "Linux source, restore", tool.restore(older, memory / "restored")
    with in_place_of(older, newer):
        yield "Linux source, next release", tool.backup(older)


def tar(tool: Tool, memory: Path) -> Steps:
    source = inputs.linux_tar(memory, inputs.linux_versions()[0])
    yield "its tar, backup", tool.backup(source)
    yield "its tar, restore", tool.restore(source, memory / "restored")


def random(tool: Tool, memory: Path) -> Steps:
    source = inputs.random_bytes(memory)
    yield "1 GiB random, backup", tool.backup(source)
    yield "1 GiB random, restore", tool.restore(source, memory / "restored")


def million(tool: Tool, memory: Path) -> Steps:
    source = inputs.tiny_files(memory)
    yield "a million files, first backup", tool.backup(source)
    yield "a million files, unchanged", tool.backup(source)
    yield "a million files, restore", tool.restore(source, memory / "restored")


WORKLOADS: dict[str, Callable[[Tool, Path], Steps]] = {work.__name__: work for work in (linux, tar, random, million)}
ONLY_ON_LINUX = {"coffer-1-core", "coffer-server", "coffer-50ms"}


def report(samples: dict[str, dict[str, list[Sample]]]) -> None:
    rows = []
    for step, by_tool in samples.items():
        medians = {name: median(taken) for name, taken in by_tool.items()}
        best_peer = min((m.seconds for name, m in medians.items() if name in PEERS), default=None)
        for name, m in medians.items():
            ratio = f"{best_peer / m.seconds:.2f}" if best_peer and name in OURS else ""
            stored = f"{m.stored_mb:.3f}" if m.stored_mb else ""
            rows.append([step, name, f"{m.seconds:.2f}", f"{m.cpu:.2f}", f"{m.peak_mib:.0f}", stored, ratio])
    print_table(["work", "tool", "seconds", "CPU seconds", "peak MiB", "MB added", "speed / best peer"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--tools", nargs="+", choices=OURS | PEERS, default=list(OURS | PEERS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--memory", type=Path, default=Path("/dev/shm/coffer-bench"), help="a tmpfs with 16 GiB free")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"), help="where the repositories go")
    parser.add_argument("--bin", type=Path, help="the directory of a release build; default: build one")
    args = parser.parse_args()
    for peer in (name for name in args.tools if name in PEERS and not shutil.which(name)):
        parser.error(f"{peer} is not on PATH; install it (see docs/performance.md) or leave it out of --tools")

    coffer = str(binaries(args.bin) / "coffer")
    samples: dict[str, dict[str, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    remove(args.memory / "restored")
    with tempfile.TemporaryDirectory(dir=args.disk) as disk:
        tools = [(OURS | PEERS)[name](name, coffer if name in OURS else name, Path(disk) / name) for name in args.tools]
        for work in args.work:
            for tool in tools * args.rounds:
                if work == "linux" or tool.name not in ONLY_ON_LINUX:
                    tool.start()
                    try:
                        for step, sample in WORKLOADS[work](tool, args.memory.resolve()):
                            samples[step][tool.name].append(sample)
                            print(f"{step}: {tool.name} {sample.seconds:.2f} s", file=sys.stderr)
                    finally:
                        tool.stop()
    report(samples)
    for tool in tools:
        if isinstance(tool, CofferServer) and tool.server_peak_mib:
            print(f"{tool.name}: the server's peak memory was {tool.server_peak_mib:.0f} MiB")
    print(*sorted({tool.version() for tool in tools}), sep="\n")
    if {"linux", "tar"} & set(args.work):
        print("Linux {} and {}".format(*inputs.linux_versions()))


if __name__ == "__main__":
    main()
