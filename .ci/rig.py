"""What the checks against outside programs share.

    with Rig() as rig:
        master = rig.pty()
        node = rig.node("centre", 1, f'''
            [[port]]
            name = "bus"
            device = "{master.path}"
            protocol = "sbus-data"
        ''')
        wait_for("the port", lambda: node.metric("farbus_port_up", port="bus") == 1)

Leaving the block stops every process that the rig started and removes its
directory. After a failure it first prints the end of each process's log.
"""

import contextlib
import os
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
import tty
import urllib.request
from pathlib import Path

FARBUS = os.path.abspath(os.environ.get("FARBUS", "target/release/farbus"))

_ports_given = set()
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    """A loopback port that is free for both TCP and UDP."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", 0))
            port = tcp.getsockname()[1]
            with contextlib.suppress(OSError):
                udp.bind(("127.0.0.1", port))
                if port not in _ports_given:
                    _ports_given.add(port)
                    return port


def wait_for(what, condition, timeout=20):
    """Returns the first true value of `condition()`. An OSError means "not yet"."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if value := condition():
                return value
        time.sleep(0.05)
    raise AssertionError(f"waited {timeout} s for {what}")


def expect(what, got, wanted):
    """Reports one step of a check, and ends the check if it went wrong."""
    if got != wanted:
        raise AssertionError(f"{what}: got {got!r}, wanted {wanted!r}")
    print(f"ok: {what}", flush=True)


def http_get(url):
    with _direct.open(url, timeout=10) as response:
        return response.read().decode()


class Pty:
    """A serial line: a program opens `path`, and the check is the other end."""

    def __init__(self):
        # Holding the device open keeps reads from failing while no program has it.
        self.fd, self._device = os.openpty()
        tty.setraw(self._device)
        self.path = os.ttyname(self._device)

    def write(self, data):
        os.write(self.fd, data)

    def read(self, count, timeout=5):
        """`count` bytes, or those that came within `timeout`."""
        data = b""
        deadline = time.monotonic() + timeout
        while len(data) < count:
            if not select.select([self.fd], [], [], max(0, deadline - time.monotonic()))[0]:
                break
            data += os.read(self.fd, count - len(data))
        return data

    def close(self):
        os.close(self.fd)
        os.close(self._device)


class Process:
    """A program in a process group of its own, with its output in a file."""

    def __init__(self, argv, log_path, **popen):
        self.log_path = log_path
        with open(log_path, "ab") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, **popen}
            self.popen = subprocess.Popen(list(map(str, argv)), start_new_session=True, **options)

    def log(self):
        return self.log_path.read_text(errors="replace")

    def stop(self, how=signal.SIGTERM):
        """Ends the program and its children, and returns its exit status."""
        if self.popen.poll() is None:
            os.killpg(self.popen.pid, how)
            try:
                self.popen.wait(10)
            except subprocess.TimeoutExpired:
                os.killpg(self.popen.pid, signal.SIGKILL)
        return self.popen.wait()


class Node:
    """`farbus run`: its `process`, `config` path, and HTTP `address` as host:port."""

    def __init__(self, process, config, address):
        self.process, self.config, self.address = process, config, address

    def get(self, path):
        return http_get(f"http://{self.address}{path}")

    def metric(self, name, /, **labels):
        """The sum of the series that have these labels, or None if there is none."""
        series = re.findall(rf"^{name}(?:{{(.*)}})? (\S+)$", self.get("/metrics"), re.MULTILINE)
        values = [
            float(value)
            for text, value in series
            if all(f',{key}="{wanted}"' in f",{text}" for key, wanted in labels.items())
        ]
        return sum(values) if values else None


class Rig:
    """Owns a temporary directory (`dir`), ptys and processes."""

    def __enter__(self):
        self._cleanup = contextlib.ExitStack()
        self._processes = []
        self.dir = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="farbus-")))
        # A cancelled run cleans up too.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
        return self

    def __exit__(self, failure, *_):
        with self._cleanup:
            for process in self._processes if failure else []:
                tail = process.log().splitlines()[-30:]
                print(f"--- {process.log_path.name}", *tail, sep="\n", file=sys.stderr)

    def pty(self):
        return self._cleanup.enter_context(contextlib.closing(Pty()))

    def pty_pair(self, name):
        """The paths of two ptys joined like a cable, for a program at each end."""
        ends = [self.dir / f"{name}-{end}" for end in "ab"]
        self.start(name, ["socat", *(f"pty,rawer,link={end}" for end in ends)])
        wait_for(f"the ptys of {name}", lambda: all(end.exists() for end in ends))
        return ends

    def start(self, name, argv, **popen):
        """Starts any program. `popen` goes to `subprocess.Popen`."""
        process = Process(argv, self.dir / f"{name}.log", **popen)
        self._processes.append(process)
        self._cleanup.callback(process.stop)
        return process

    def process(self, name):
        return next(process for process in self._processes if process.log_path.stem == name)

    def node(self, name, node_id, tables, node_keys="", **popen):
        """Starts a node and waits until it serves metrics.

        `tables` is the config without [node] and [metrics], which the rig writes
        so that no check touches the state or the listener of an installed node.
        `node_keys` are further lines for [node].
        """
        address = f"127.0.0.1:{free_port()}"
        config = self.dir / f"{name}.toml"
        config.write_text(
            f'[node]\nid = {node_id}\nname = "{name}"\nstate_dir = "{self.dir / name}"\n{node_keys}\n'
            f'[metrics]\nlisten = "{address}"\n{textwrap.dedent(tables)}'
        )
        node = Node(self.start(name, [FARBUS, "run", "--config", config], **popen), config, address)

        def serving():
            assert node.process.popen.poll() is None, f"node {name} exited"
            return node.get("/metrics")

        wait_for(f"node {name}", serving)
        return node
