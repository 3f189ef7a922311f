"""A site whose PCD reports through SLAVE+ to station 1 at the centre, with either release at each end."""

import contextlib
import json
import signal
import subprocess
from pathlib import Path

from pcd import ACK, Destination, report
from rig import FARBUS, expect, free_port, wait_for


def released(version="0.1"):
    """The path of that release's binary."""
    return subprocess.check_output([Path(__file__).with_name("released"), version], text=True).strip()


@contextlib.contextmanager
def reporting(rig, refused=()):
    plant = Reporting(rig, refused)
    with contextlib.closing(plant.station):
        try:
            yield plant
        finally:
            for node in filter(None, (plant.site, plant.centre)):
                node.process.stop()


class Reporting:
    """The site keeps its state in the rig's folder `site`."""

    def __init__(self, rig, refused):
        self._rig, self._ports = rig, {1: free_port(), 2: free_port()}
        self.pcd, self._bus = rig.pty(), rig.pty()
        self.station = Destination(self._bus, refused)
        self.site = self.centre = None

    def _node(self, name, number, binary, pty, port_keys, peer_keys=""):
        tables = f"""
            [[port]]
            name = "bus"
            device = "{pty.path}"
            protocol = "sbus-data"
            baud = 115200
            {port_keys}
            [[link]]
            name = "wan"
            type = "udp"
            listen = "127.0.0.1:{self._ports[number]}"
            insecure = true
            keepalive = "1s"
            [[peer]]
            id = {3 - number}
            link = "wan"
            address = "127.0.0.1:{self._ports[3 - number]}"
            {peer_keys}
        """
        return self._rig.node(name, number, tables, executable=binary)

    def start_site(self, binary=FARBUS, ending=signal.SIGTERM):
        if self.site:
            self.site.process.stop(ending)
        self.site = self._node("site", 2, binary, self.pcd, 'mode = "slave-plus"', "stations = [1]")

    def start_centre(self, binary=FARBUS):
        self.centre = self._node("centre", 1, binary, self._bus, 'timeout = "20s"')

    def store(self, values):
        refused = [value for value in values if report(self.pcd, 1, value) != ACK]
        assert not refused, f"no ACK for {refused}"

    def entries(self, binary=FARBUS):
        """The value of each entry, and whether it is set aside. A warning of damage is a failure."""
        command = [binary, "spool", "list", "--json", "--config", self.site.config]
        listing = subprocess.run(command, capture_output=True, text=True, check=True)
        assert not listing.stderr, listing.stderr
        return [(int(entry["command"][-8:], 16), bool(entry["set_aside"])) for entry in json.loads(listing.stdout)]

    def deliver(self, count):
        """Lets the station finish `count` writes in all, and leaves it in the middle of the next."""
        self.station.limit(count)
        wait_for(f"write {count + 1}", lambda: len(self.station.values) > count, 120)

    def expect_delivered(self, what, values):
        self.station.limit()
        wait_for("every write", lambda: len(self.station.values) >= len(values), 120)
        wait_for("the last record", lambda: all(set_aside for _, set_aside in self.entries()))
        expect(f"{what}: each write ran once, in order", self.station.values, list(values))
