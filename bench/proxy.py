"""A loopback proxy that delays every byte. It adds latency only: TCP's windows stay those of loopback."""

import contextlib
import queue
import socket
import threading
import time


class DelayProxy:
    def __init__(self, target_port: int, one_way_seconds: float) -> None:
        self.target_port, self.delay = target_port, one_way_seconds
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        threading.Thread(target=self.accept, daemon=True).start()

    def close(self) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self.listener.accept()
                server = socket.create_connection(("127.0.0.1", self.target_port))
                for source, sink in (client, server), (server, client):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line: queue.Queue[tuple[float, bytes]] = queue.Queue(64)
                    threading.Thread(target=self.receive, args=(source, line), daemon=True).start()
                    threading.Thread(target=self.deliver, args=(line, sink), daemon=True).start()

    def receive(self, source: socket.socket, line: queue.Queue[tuple[float, bytes]]) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                line.put((time.monotonic() + self.delay, data))
        line.put((0, b""))

    def deliver(self, line: queue.Queue[tuple[float, bytes]], sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while (item := line.get())[1]:
                time.sleep(max(0, item[0] - time.monotonic()))
                sink.sendall(item[1])
            sink.shutdown(socket.SHUT_WR)
