"""A small plant for the monitoring checks to watch.

    master -- centre ~~ UDP, with a radio as backup ~~ pump-house -- PCD 2 and 3

The master polls without pause. Station 3 is cached. Station 4 is routed to the site and does not exist.
"""

import random
import select
import socket
import sys
import threading
import time

from guest import with_crc
from rig import FARBUS, free_port, wait_for


def background(work):
    def until_the_rig_closes():
        try:
            while True:
                work()
        except OSError:
            pass

    threading.Thread(target=until_the_rig_closes, daemon=True).start()


class Cable:
    """Carries datagrams between two loopback ports after about 20 ms, but for the share `loss`."""

    def __init__(self, ends):
        self.loss, self.lost = 0, 0
        self._ends, self._random = ends, random.Random(1)
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", free_port()))
        self.address = "127.0.0.1:%d" % self._socket.getsockname()[1]
        self._under_way = []
        background(self._carry)

    def _carry(self):
        wait = max(0, self._under_way[0][0] - time.monotonic()) if self._under_way else None
        if not select.select([self._socket], [], [], wait)[0]:
            _, data, port = self._under_way.pop(0)
            self._socket.sendto(data, ("127.0.0.1", port))
            return
        data, (_, sender) = self._socket.recvfrom(2048)
        if self._random.random() >= self.loss:
            receiver = self._ends[sender == self._ends[0]]
            self._under_way.append((time.monotonic() + self._random.uniform(0.01, 0.03), data, receiver))
        else:
            self.lost += 1


def read_register(station):
    frame = with_crc(bytes([0xB5, 0, station, 6, 0, 0, 100]))
    return frame[:1] + frame[1:].replace(b"\xc5", b"\xc5\x01").replace(b"\xb5", b"\xc5\x00")


class Plant:
    """`centre` and `site` are nodes. The master asks the stations in `polled`, and sends `noise` once."""

    def __init__(self, rig):
        ports = free_port(), free_port()
        self.cable, self.master, self.polled = Cable(ports), rig.pty(), [2, 3]
        self.noise = b""
        radios, (bus, pcds) = [rig.dir / f"air-{end}" for end in "ab"], rig.pty_pair("bus")
        self.air = rig.start("air", [sys.executable, ".ci/radios.py", *radios])
        wait_for("the radios", radios[1].exists)
        rig.start("pcds", [FARBUS, "simulate", "--device", pcds, "--station", "2,3", "--quiet"])

        def links(end):
            return f"""
                [[link]]
                name = "wan"
                type = "udp"
                listen = "127.0.0.1:{ports[end]}"
                insecure = true
                keepalive = "1s"
                [[link]]
                name = "radio"
                type = "xbee"
                device = "{radios[end]}"
                api = true
                duty_cycle = "50%"
                insecure = true
                keepalive = "2s"
                [[peer]]
                link = "wan"
                address = "{self.cable.address}"
                backup = {{ link = "radio" }}"""

        self.site = rig.node("pump-house", 2, f"""
            [[port]]
            name = "pcds"
            device = "{bus}"
            protocol = "sbus-data"
            mode = "slave-plus"
            timeout = "200ms"
            repeats = 1
            {links(1)}
            id = 1
            name = "centre"
        """)
        # The first line continues the rig's [metrics] table.
        self.centre = rig.node("centre", 1, f"""
            peer_health = "2s"
            [[port]]
            name = "master"
            device = "{self.master.path}"
            protocol = "sbus-data"
            cache = "10s"
            cache_except = [2, 4]
            {links(0)}
            id = 2
            name = "pump-house"
            stations = ["2-4"]
        """)
        wait_for("the site", lambda: self.centre.metric("farbus_peer_up", peer="pump-house"))
        background(self._poll)

    def _poll(self):
        if self.noise:
            self.master.write(self.noise)
            self.noise = b""
            time.sleep(0.2)
        for station in self.polled:
            self.master.write(read_register(station))
            self.master.read(1, timeout=1.5)
            self.master.read(100, timeout=0.05)
