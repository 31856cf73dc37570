#!/usr/bin/env python3
"""Shows how coffer's time and memory grow with files, snapshots and the size of the index."""

import argparse
import tempfile
from pathlib import Path

from inputs import write_tiny_files
from measure import Sample, binaries, measure, print_table, run
from tools import Coffer

HEAD = ["backup", "check", "prune"]


def cell(sample: Sample) -> str:
    return f"{sample.seconds:.2f} s, {sample.peak_mib:.0f} MiB"


def upkeep(tool: Coffer, source: Path, files: int, keep: int) -> list[str]:
    """Times a backup. Then `files` change and are backed up, and all but `keep` snapshots go before the prune."""
    backup = tool.backup(source)
    write_tiny_files(source, files, 9999)
    run(tool.backup_command(source), tool.env)
    check = measure([tool.program, "check"], tool.env)
    run([tool.program, "forget", "--keep-last", str(keep)], tool.env)
    return [cell(backup), cell(check), cell(measure([tool.program, "prune", "--max-unused", "0%"], tool.env))]


def by_files(tool: Coffer, source: Path) -> list[list[str]]:
    rows = []
    for files in 100_000, 1_000_000:
        tool.start()
        write_tiny_files(source, files)
        rows.append([f"{files:,} files", *upkeep(tool, source, files // 10, 1)])
    return rows


def by_snapshots(tool: Coffer, source: Path) -> list[list[str]]:
    """Each snapshot changes 100 of 10,000 files."""
    rows = []
    for snapshots in 30, 300:
        tool.start()
        write_tiny_files(source, 10_000)
        for generation in range(1, snapshots):
            run(tool.backup_command(source), tool.env)
            write_tiny_files(source, 100, generation)
        rows.append([f"{snapshots} snapshots", *upkeep(tool, source, 100, snapshots // 2)])
    return rows


def by_chunks(tool: Coffer, large: Path, small: Path) -> list[list[str]]:
    """Backs up one file with a write-only key, so that Argon2id's memory does not hide the index's."""
    rows = []
    tool.start()
    write_tiny_files(small, 1)
    key = tool.directory / "key"
    run([tool.program, "key", "export", "--write-only", "--output", key], tool.env)
    env = {name: value for name, value in tool.env.items() if name != "COFFER_PASSWORD"}
    for millions in range(11):
        if millions:
            write_tiny_files(large, 1_000_000, millions)
            run(tool.backup_command(large), tool.env)
        if millions in (0, 1, 10):
            sample = measure([*tool.backup_command(small), "--key-file", key], env)
            per_chunk = f"{sample.peak_mib * 2**20 / (millions * 1e6):.0f}" if millions else ""
            rows.append([f"{millions * 1_000_000:,}", cell(sample), per_chunk])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=Path, default=Path("/dev/shm"), help="a tmpfs with 5 GiB free")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"), help="where the repository goes")
    parser.add_argument("--bin", type=Path, help="the directory of a release build; default: build one")
    args = parser.parse_args()
    coffer = str(binaries(args.bin) / "coffer")
    with tempfile.TemporaryDirectory(dir=args.disk) as disk, tempfile.TemporaryDirectory(dir=args.memory) as memory:
        tool = Coffer("coffer", coffer, Path(disk) / "coffer")
        large, medium, small = (Path(tempfile.mkdtemp(dir=memory)) for _ in range(3))
        print_table(["", *HEAD], by_files(tool, large) + by_snapshots(tool, medium))
        print_table(["chunks stored", "backup of one file", "peak bytes a chunk"], by_chunks(tool, large, small))


if __name__ == "__main__":
    main()
