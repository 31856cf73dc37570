#!/usr/bin/env python3
"""Load one coffer-server on loopback with many clients at once, and print its peak memory.

First, each client uploads full-size packs into a repository of its own. All pause halfway through each
pack until the others are there too, so every upload is open at the same moment. Then as many real agents
back up into one repository together. Exits 1 on any error, or if the server passed its memory budget.
"""

import argparse
import base64
import http.client
import os
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

MIB = 1 << 20
BUDGET = 256 * MIB
PATIENCE = 900


class Bench:
    """A scratch directory and a server that keeps its data there."""

    def __init__(self, binaries: Path, root: Path, tls: bool, store: str | None) -> None:
        self.root = root
        self.agent = [str(binaries / "coffer"), "--quiet", "--no-cache"]
        self.admin = [str(binaries / "coffer-server"), "--data", "server"]
        self.admin += ["--store", store] if store else []
        self.env = {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "PATH"))}
        self.env |= {"HOME": str(root)}
        self.tls = None
        flags = ["serve", "--listen", "127.0.0.1:0"]
        if tls:
            request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=bench"
            self.run([*request.split(), "-addext", "subjectAltName=IP:127.0.0.1"])
            self.tls = ssl.create_default_context(cafile=root / "cert.pem")
            self.agent += ["--cacert", "cert.pem"]
            flags += ["--tls-cert", "cert.pem", "--tls-key", "key.pem"]
        with (root / "log").open("w") as log:
            self.server = subprocess.Popen(self.admin + flags, cwd=root, env=self.env, stderr=log)
        while "agents use" not in (text := (root / "log").read_text()):
            if self.server.poll() is not None:
                sys.exit(text)
            time.sleep(0.05)
        self.url = text.split("listening on ")[1].split()[0]

    def run(self, command: list[str], **env: str) -> str:
        """Return what the command printed. Raise if it failed."""
        done = subprocess.run(
            command, cwd=self.root, env=self.env | env, capture_output=True, text=True, timeout=PATIENCE, check=False
        )
        if done.returncode != 0:
            raise RuntimeError(f"{command}: {done.stderr}")
        return done.stdout.strip()

    def add_user(self, name: str, *flags: str) -> str:
        return self.run([*self.admin, "user", "add", name, *flags])

    def peak(self) -> int:
        """The most memory that the server has held so far."""
        return int(Path(f"/proc/{self.server.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024

    def report(self, title: str, clients: int, size: int, start: float, errors: list[BaseException]) -> None:
        print(
            f"{clients} {title}: {size / MIB:.0f} MiB in {time.monotonic() - start:.1f} s, "
            f"{len(errors)} errors, server peak {self.peak() / MIB:.0f} MiB"
        )
        for error in errors[:3]:
            print(f"  {error!r}")
        for line in [line for line in (self.root / "log").read_text().splitlines() if '"message"' in line][:3]:
            print(f"  server: {line}")


def make_packs(bench: Bench, count: int) -> dict[str, bytes]:
    """Let the agent write real packs, since the server checks each against its name."""
    (bench.root / "noise").write_bytes(os.urandom(count * 17 * MIB))
    bench.run([*bench.agent, "-r", "seed", "init", "--no-encryption"])
    bench.run([*bench.agent, "-r", "seed", "backup", "noise"])
    largest = sorted((bench.root / "seed/packs").iterdir(), key=lambda pack: -pack.stat().st_size)
    return {pack.name: pack.read_bytes() for pack in largest[:count]}


def uploads(bench: Bench, clients: int, count: int) -> int:
    packs = make_packs(bench, count)
    logins = {f"c{number}": bench.add_user(f"c{number}", "--quota", "10G") for number in range(clients)}
    halfway = threading.Barrier(clients, timeout=PATIENCE)
    host = bench.url.split("//")[1]

    def upload(user: str) -> None:
        link = http.client.HTTPConnection(host, timeout=PATIENCE)
        if bench.tls:
            link = http.client.HTTPSConnection(host, timeout=PATIENCE, context=bench.tls)
        login = base64.b64encode(f"{user}:{logins[user]}".encode()).decode()
        try:
            for name, pack in packs.items():
                headers = {"Authorization": f"Basic {login}", "Content-Length": str(len(pack))}
                link.request("PUT", f"/{user}/packs/{name}", memoryview(pack)[: len(pack) // 2], headers)
                halfway.wait()
                link.send(memoryview(pack)[len(pack) // 2 :])
                reply = link.getresponse()
                if (answer := (reply.status, reply.read())) != (201, b""):
                    raise RuntimeError(answer)
        except Exception:
            halfway.abort()
            raise

    start = time.monotonic()
    with ThreadPoolExecutor(clients) as pool:
        results = [pool.submit(upload, user) for user in logins]
    errors = [error for result in results if (error := result.exception())]
    bench.report("uploading clients", clients, clients * sum(map(len, packs.values())), start, errors)
    return len(errors)


def backups(bench: Bench, clients: int, size: int) -> int:
    agent = [*bench.agent, "-r", bench.url.replace("//", "//fleet@") + "/fleet"]
    login = bench.add_user("fleet")
    for command in ("init", "key export --write-only --output key"):
        bench.run(agent + command.split(), COFFER_LOGIN=login, COFFER_PASSWORD="benchmark password")
    for number in range(clients):
        (bench.root / f"host{number}").write_bytes(os.urandom(size))

    def back_up(host: str) -> None:
        # With no retries, any refusal or reset counts as an error.
        flags = ["--key-file", "key", "--retry-for", "0s", "--stall-timeout", "5m"]
        bench.run([*agent, *flags, "backup", host, "--host", host], COFFER_LOGIN=login)

    start = time.monotonic()
    with ThreadPoolExecutor(clients) as pool:
        results = [pool.submit(back_up, f"host{number}") for number in range(clients)]
    errors = [error for result in results if (error := result.exception())]
    if (reported := bench.run([*bench.admin, "reports", "--csv"]).count(",success,")) != clients:
        errors.append(RuntimeError(f"{reported} runs reported success"))
    bench.report("agents", clients, clients * size, start, errors)
    return len(errors)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binaries", type=Path, help="the directory of coffer and coffer-server")
    parser.add_argument("--clients", type=int, default=200)
    parser.add_argument("--packs", type=int, default=1, help="packs of about 16 MiB for each uploading client")
    parser.add_argument("--mib", type=int, default=2, help="what each agent backs up")
    parser.add_argument("--tls", action="store_true", help="use TLS; needs openssl")
    parser.add_argument("--store", help="an empty s3://BUCKET/PREFIX for the server, as under tests/ceph.sh")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="coffer-load-") as root:
        bench = Bench(args.binaries.resolve(), Path(root), args.tls, args.store)
        try:
            errors = uploads(bench, args.clients, args.packs) + backups(bench, args.clients, args.mib * MIB)
            return int(errors > 0 or bench.peak() > BUDGET)
        finally:
            bench.server.terminate()
            bench.server.wait()


if __name__ == "__main__":
    sys.exit(main())
