"""One digimat.saia node on loopback, for .ci/ether-sbus. It runs in that check's venv.

    saia.py CAPTURE PORT STATION            a server: station STATION on PORT
    saia.py CAPTURE PORT STATION SERVER     a client of that station, behind port SERVER

Each line of input, `MEDIUM ADDRESS [VALUE]`, writes VALUE if it is given and prints what the
item then holds. Every datagram goes to CAPTURE, in the form that text2pcap reads.
"""

import socket
import sys
import time

from digimat.saia import SAIANode
from digimat.saia.node import SAIALogger

LOOPBACK = "127.0.0.1"
CLIENT_STATION = 253


class RecordingSocket(socket.socket):
    def record(self, direction, data):
        print(direction, "0000", data.hex(" "), file=capture, flush=True)

    def sendto(self, data, address):
        self.record("O", data)
        return super().sendto(data, address)

    def recvfrom(self, size):
        data, address = super().recvfrom(size)
        self.record("I", data)
        return data, address


capture = open(sys.argv[1], "w")
port, station, *server = map(int, sys.argv[2:])
udp = RecordingSocket(type=socket.SOCK_DGRAM)
udp.bind((LOOPBACK, port))
udp.setblocking(False)

node = SAIANode(
    CLIENT_STATION if server else station,
    port,
    logger=SAIALogger().null(),
    autostart=False,
    scanner=False,
    broadcastAddress=LOOPBACK,
    localIfaceIpAddr=LOOPBACK,
)
# The library's own socket would listen on every interface.
node._socket = udp
node.start()
device = node.servers.declare(LOOPBACK, station, *server) if server else node.server

for line in sys.stdin:
    medium, address, *value = line.split()
    item = getattr(device, medium).declare(int(address))
    if value:
        item.value = int(*value)
        while item.isPendingPushRequest():
            time.sleep(0.01)
    print(int(item.read() if server else item.value), flush=True)
