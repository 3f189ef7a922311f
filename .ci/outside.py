"""What the checks against other people's masters and devices share."""

import select
import signal
import subprocess
import sys
from pathlib import Path

from plant import Cable
from rig import FARBUS, expect, free_port, wait_for

VENV = Path("target/ci/outside")
LOSS = 0.2


def install(*further_requirements):
    if not VENV.exists():
        subprocess.run([sys.executable, "-m", "venv", VENV], check=True)
    pip = [VENV / "bin/pip", "install", "--quiet", "--disable-pip-version-check"]
    for requirements in ".ci/outside-requirements.txt", *further_requirements:
        subprocess.run([*pip, "--requirement", requirements], check=True)


def serial(protocol, device, keys=""):
    """A port's keys. A pty has no parity."""
    return f'protocol = "{protocol}"\ndevice = "{device}"\nbaud = 115200\nparity = "none"\n{keys}'


def listed(stations):
    """A peer's `stations`, from a list, or from a list for each bus."""
    if isinstance(stations, dict):
        return "{" + ", ".join(f"{bus} = {numbers}" for bus, numbers in stations.items()) + "}"
    return list(stations)


class Pair:
    """The nodes `centre` and `site`, each with one port, and a keyed `cable` that loses a fifth each way."""

    def __init__(self, rig, centre_port, site_port, site_stations, centre_stations=(), site_peer_keys=""):
        key, ends = rig.dir / "link.key", (free_port(), free_port())
        key.touch(0o600)
        key.write_bytes(subprocess.check_output([FARBUS, "keygen"]))
        self.cable = Cable(ends)

        def node(name, end, port, stations, peer_keys=""):
            tables = (
                f'[[port]]\nname = "bus"\n{port}\n'
                f'[[link]]\nname = "wan"\ntype = "udp"\nlisten = "127.0.0.1:{ends[end]}"\nkey_file = "{key}"\n'
                f'[[peer]]\nid = {2 - end}\nlink = "wan"\naddress = "{self.cable.address}"\n'
                f"stations = {listed(stations)}\n{peer_keys}\n"
            )
            return rig.node(name, 1 + end, tables)

        self.centre = node("centre", 0, centre_port, site_stations)
        self.site = node("site", 1, site_port, centre_stations, site_peer_keys)
        wait_for("the link", lambda: self.centre.metric("farbus_peer_up") and self.site.metric("farbus_peer_up"))
        self.cable.loss = LOSS


class Program:
    """A script of this folder, run in the venv. It prints one line when it is ready, and one for each line of input."""

    def __init__(self, rig, name, script, *arguments):
        argv = [VENV / "bin/python", f".ci/{script}", *arguments]
        self.process = rig.start(name, argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._line("its start")

    def ask(self, *words):
        print(*words, file=self.process.popen.stdin, flush=True)
        return self._line(words)

    def _line(self, what):
        assert select.select([self.process.popen.stdout], [], [], 60)[0], f"no answer to {what}"
        line = self.process.popen.stdout.readline()
        assert line, f"the program exited at {what}"
        return line.strip()


class Capture:
    """What `farbus monitor --pcap` writes at a node, as tshark reads it with `options`."""

    def __init__(self, rig, node, *options):
        self._path, self._options = rig.dir / "bus.pcap", options
        self._monitor = rig.start("monitor", [FARBUS, "monitor", "--config", node.config, "--pcap", self._path])
        wait_for("the monitor", lambda: "watching" in self._monitor.log())

    def rows(self, *fields):
        self._monitor.stop(signal.SIGINT)
        objections = self._tshark("-Y", "_ws.malformed || _ws.expert.severity >= error")
        expect("tshark objects to no packet", objections, "")
        return [row.split("\t") for row in self._tshark("-Tfields", *(f"-e{field}" for field in fields)).splitlines()]

    def _tshark(self, *arguments):
        argv = ["tshark", "-n", "-2", "-r", self._path, *self._options, *arguments]
        return subprocess.run(argv, capture_output=True, text=True, check=True).stdout
