"""The masters and devices of .ci/soak. Each value shows whose it is and how old, and each write has a number."""

import contextlib
import itertools
import os
import re
import select
import socket
import struct
import time
from collections import Counter
from typing import NamedTuple

from guest import with_crc
from rig import Pty, free_port

TIMEOUT, SENDS, CACHE = 1, 3, 5
# The registers in COUNTERS count time in steps of this many seconds.
TICK = 2
COUNTERS = (10, 20, 30)
PAUSE = 0.05
# A write counts as late this long after its master has given up. That leaves room for a stall which is too short
# for a node to notice, and for the threads of this script.
SLACK = 0.5
# A node has opened an adapter at most this long after it was plugged in.
REOPENING = 2


class Request(NamedTuple):
    station: int
    register: int
    written: int | None = None


class Route(NamedTuple):
    """How a master reaches the device with the serial number `device`. A converter has a `scale` of 2."""

    name: str
    station: int
    device: int
    scale: int = 1


class Write(NamedTuple):
    master: str
    route: Route
    register: int
    first_sent: float


class Codec:
    """A parser gives None until the frame is whole, and a write's reply holds no words."""

    def fits(self, request, words, data):
        """Whether all else in the reply `data`, such as its station, is as `request` calls for."""
        return self._content(data) == self._content(self.reply(request, words))


class SBus(Codec):
    """Data mode."""

    @staticmethod
    def _frame(content):
        return b"\xb5" + with_crc(b"\xb5" + content)[1:].replace(b"\xc5", b"\xc5\x01").replace(b"\xb5", b"\xc5\x00")

    @staticmethod
    def _content(data):
        frame = b"\xb5" + data.rpartition(b"\xb5")[2].replace(b"\xc5\x00", b"\xb5").replace(b"\xc5\x01", b"\xc5")
        return frame[1:-2] if with_crc(frame[:-2]) == frame else b""

    def request(self, request):
        station, register, written = request
        if written is None:
            return self._frame(struct.pack(">BBBBH", 0, station, 0x06, 1, register))
        return self._frame(struct.pack(">BBBBHI", 0, station, 0x0E, 5, register, written))

    def parse_request(self, data):
        content = self._content(data)
        form = {6: ">xBxxH", 10: ">xBxxHI"}.get(len(content))
        return form and Request(*struct.unpack(form, content))

    def reply(self, _request, words):
        return self._frame(struct.pack(">BII", 1, *words) if words else b"\x02\x00\x00")

    def parse_reply(self, data):
        content = self._content(data)
        return struct.unpack(">xII", content) if len(content) == 9 else () if content == b"\x02\x00\x00" else None


class ModbusRtu(Codec):
    def _frame(self, content):
        crc = 0xFFFF
        for byte in content:
            crc ^= byte
            for _ in range(8):
                crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
        return content + crc.to_bytes(2, "little")

    def _content(self, data):
        return data[:-2] if self._frame(data[:-2]) == data else b""

    def request(self, request):
        station, register, written = request
        if written is None:
            return self._frame(struct.pack(">BBHH", station, 0x03, register, 4))
        return self._frame(struct.pack(">BBHHBI", station, 0x10, register, 2, 4, written))

    def parse_request(self, data):
        content = self._content(data)
        form = {6: ">BxHxx", 11: ">BxHxxxI"}.get(len(content))
        return form and Request(*struct.unpack(form, content))

    def reply(self, request, words):
        if words:
            return self._frame(struct.pack(">BBBII", request.station, 0x03, 8, *words))
        return self._frame(struct.pack(">BBHH", request.station, 0x10, request.register, 2))

    def parse_reply(self, data):
        content = self._content(data)
        return struct.unpack(">3xII", content) if len(content) == 11 else () if len(content) == 6 else None


class ModbusAscii(ModbusRtu):
    def _frame(self, content):
        return b":%s%02X\r\n" % (content.hex().upper().encode(), -sum(content) & 0xFF)

    def _content(self, data):
        frame = re.fullmatch(rb":((?:[0-9A-F]{2})+)\r\n", data)
        checked = bytes.fromhex(frame[1].decode()) if frame else b""
        return b"" if sum(checked) & 0xFF else checked[:-1]


class ModbusTcp(ModbusRtu):
    def __init__(self):
        self._transactions = itertools.cycle(range(1 << 16))

    def _frame(self, content):
        return struct.pack(">HHH", next(self._transactions), 0, len(content)) + content

    def _content(self, data):
        return data[6:]


CODECS = {"sbus-data": SBus, "modbus-rtu": ModbusRtu, "modbus-ascii": ModbusAscii, "modbus-tcp": ModbusTcp}


class Adapter:
    """A pty behind a lasting name. Whoever reads it also pulls it out and puts it back, so that may be in mid-poll."""

    def __init__(self, path):
        self.path, self._out_until, self.last_out = path, 0, 0
        self.keys = f'device = "{path}"\nbaud = 115200\nparity = "none"'
        self._plug_in()

    def _plug_in(self):
        self._pty = Pty()
        os.set_blocking(self._pty.fd, False)
        self.path.symlink_to(self._pty.path)

    def unplug(self, seconds):
        self._out_until = time.monotonic() + seconds

    def write(self, data):
        with contextlib.suppress(BlockingIOError):
            if self._pty:
                self._pty.write(data)

    def read(self, timeout):
        if time.monotonic() < self._out_until:
            self.last_out = time.monotonic()
            if self._pty:
                self.path.unlink()
                self._pty = self._pty.close()
        elif not self._pty:
            self._plug_in()
        ready = select.select([self._pty.fd] if self._pty else [], [], [], timeout)[0]
        return os.read(self._pty.fd, 4096) if ready else b""

    def note_silence(self):
        pass


class Connection:
    """A TCP client. One that `reconnects` hangs up after each send that gets no answer."""

    last_out = 0

    def __init__(self, reconnects):
        self._address, self._socket, self._reconnects = ("127.0.0.1", free_port()), None, reconnects
        self.keys = f'listen = "127.0.0.1:{self._address[1]}"'

    def write(self, data):
        try:
            self._socket = self._socket or socket.create_connection(self._address)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.sendall(data)
        except OSError:
            self.hang_up()

    def note_silence(self):
        if self._reconnects:
            self.hang_up()

    def read(self, timeout):
        if select.select([self._socket] if self._socket else [], [], [], timeout)[0]:
            with contextlib.suppress(OSError):
                if data := self._socket.recv(4096):
                    return data
            self.hang_up()
        return b""

    def hang_up(self):
        self._socket = self._socket and self._socket.close()


class SerialServer:
    """It serves the newest connection. While it is unplugged, it closes each one at once."""

    def __init__(self):
        self._listener, self._socket, self._out_until = socket.create_server(("127.0.0.1", free_port())), None, 0
        self.keys = f'connect = "127.0.0.1:{self._listener.getsockname()[1]}"\nremote_baud = 115200'

    def unplug(self, seconds):
        self._out_until = time.monotonic() + seconds

    def write(self, data):
        with contextlib.suppress(OSError):
            self._socket.sendall(data)

    def read(self, timeout):
        ready = select.select([self._listener, *filter(None, [self._socket])], [], [], timeout)[0]
        if self._listener in ready:
            self._hang_up()
            self._socket = self._listener.accept()[0]
        elif time.monotonic() < self._out_until:
            self._hang_up()
        elif ready:
            with contextlib.suppress(OSError):
                if data := self._socket.recv(4096):
                    return data
            self._hang_up()
        return b""

    def _hang_up(self):
        self._socket = self._socket and self._socket.close()


class Record:
    """What all masters and devices share. `offences` stays empty."""

    def __init__(self):
        self.offences, self._start = [], time.monotonic()
        # By the number of each write: what it is, and when it has run.
        self.writes, self.runs = {}, {}
        # The numbers of the writes that the manual excuses.
        self.may_be_late, self.may_run_twice = set(), set()
        self.numbers = itertools.count(1)

    def tick(self, when):
        return int((when - self._start) / TICK)

    def dated(self, text, when=None):
        return f"at {(when or time.monotonic()) - self._start:.1f} s, {text}"

    def offend(self, text):
        self.offences.append(self.dated(text))

    def note_run(self, number, device, register):
        self.runs.setdefault(number, []).append(time.monotonic())
        write = self.writes.get(number)
        if not write or (write.route.device, write.register) != (device, register):
            self.offend(f"device {device} got {write or number} in register {register}")

    def is_late(self, number):
        return self.runs[number][-1] > self.writes[number].first_sent + TIMEOUT * SENDS + SLACK


def polled_device(record, codec, line, device, station):
    """The only device on `line`, with the serial number `device`."""
    values, heard = {}, b""
    while True:
        more = line.read(0.2)
        heard = heard + more if more else b""
        if request := codec.parse_request(heard):
            heard, register, words = b"", request.register, ()
            if request.station != station:
                record.offend(f"device {device}, which is station {station}, got {request}")
            if request.written is None:
                value = record.tick(time.monotonic()) if register in COUNTERS else values.get(register, 0)
                words = (device << 16 | register, value)
            else:
                record.note_run(request.written, device, register)
                values[register] = request.written
            line.write(codec.reply(request, words))


class PolledMaster:
    """Scans `routes`, and now and then writes a register that is its own. `age` is the cache's, or 0."""

    def __init__(self, record, name, codec, line, routes, register, age):
        self.name, self.line, self.score, self.port_last_started = name, line, Counter(), 0
        self.last_answers = dict.fromkeys(routes, 0)
        self._record, self._codec, self._register, self._age = record, codec, register, age
        self._least = Counter()

    def run(self):
        for scan in itertools.count():
            for route in self.last_answers:
                write = [(self._register, next(self._record.numbers))] if scan % 4 == 0 else []
                reads = [(register, None) for register in (self._register, *COUNTERS)]
                all(self._poll(route, *poll) for poll in write + reads)

    def _poll(self, route, register, written):
        while self.line.read(PAUSE):
            pass
        began, request = time.monotonic(), Request(route.station, route.scale * register, written)
        if written:
            self._record.writes[written] = Write(self.name, route, register, began)
        words = self._exchange(request)
        # The two cases that the manual names: the reply is lost on this wire, or the node misses the first send.
        if written and self.line.last_out >= began:
            self._record.may_run_twice.add(written)
        if written and max(self.line.last_out + REOPENING, self.port_last_started) >= began:
            self._record.may_be_late.add(written)
        self.score["failed" if words is None else "answered"] += 1
        if words is None:
            time.sleep(0.3)
            return False
        self.last_answers[route] = time.monotonic()
        if offence := self._judge(route, register, written, words, began):
            self._record.offend(f"{self.name} got {words} for {request}: {offence}")
        return True

    def _exchange(self, request):
        sends = 1 if isinstance(self._codec, ModbusTcp) else SENDS
        for _ in range(sends):
            self.line.write(self._codec.request(request))
            heard, deadline = b"", time.monotonic() + TIMEOUT * SENDS / sends
            while (left := deadline - time.monotonic()) > 0:
                heard += self.line.read(min(left, 0.2))
                if (words := self._codec.parse_reply(heard)) is not None:
                    if not self._codec.fits(request, words, heard):
                        self._record.offend(f"{self.name} got {heard.hex(' ')} for {request}")
                    return words
            self.line.note_silence()
        return None

    def _judge(self, route, register, written, words, began):
        item = route, register
        if written:
            self._least[item] = written
            return "a read's reply" if words else None if written in self._record.runs else "it has not run"
        if words[:1] != (route.device << 16 | register,):
            return "another request's reply"
        if words[1] < self._least[item]:
            return f"it has seen or written {self._least[item]}"
        self._least[item] = words[1]
        if register in COUNTERS and words[1] < self._record.tick(began - self._age):
            return "too old"
        return None


def dcn_packets(adapter, wait):
    """Each read's packets, as sender, destination and number."""
    heard = b""
    while True:
        *lines, heard = (heard + adapter.read(wait)).split(b"\r\n")
        yield [tuple(map(int, packet)) for line in lines for packet in re.findall(rb"/(..)(..):N,(\d+):XX", line)]


def dcn_device(record, adapter):
    """Answers as any address. There is one DCN master, so the numbers only rise, and none comes twice."""
    last = 0
    for sender, station, number in itertools.chain.from_iterable(dcn_packets(adapter, 0.2)):
        if number <= last:
            record.offend(f"DCN command {number} came after {last}")
        last = number
        adapter.write(b"/%02d%02d:N,%d:XX\r\n" % (station, sender, number))


class DcnMaster:
    def __init__(self, record, name, line, stations):
        self.name, self.line, self.score, self.port_last_started = name, line, Counter(), 0
        self.last_answers, self._record = dict.fromkeys(stations, 0), record

    def run(self):
        asked, packets = {}, dcn_packets(self.line, 0.1)
        for station in itertools.cycle(self.last_answers):
            number, until = next(self._record.numbers), time.monotonic() + 0.2
            asked[number] = station
            self.line.write(b"/00%02d:N,%d:XX\r\n" % (station, number))
            while time.monotonic() < until:
                for sender, _, answered in next(packets):
                    if asked.pop(answered, None) != sender:
                        self._record.offend(f"{self.name} got an answer {answered} from {sender} that is not due")
                    self.score["answered"] += 1
                    self.last_answers[sender] = time.monotonic()
            self.score["failed"] = len(asked)
