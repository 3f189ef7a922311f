"""pymodbus on loopback or a pty, for .ci/modbus and .ci/streams.

    modbus_peer.py server PLACE [FRAMING]    units 2 and 3, whose register n starts at 100 times the unit plus n
    modbus_peer.py client PLACE [FRAMING]

PLACE is a TCP port or the path of a serial device. FRAMING is "rtu" or "ascii", and without it the
usual one for that place. The server answers each line of input with the number of writes that it
has received. The client takes `METHOD UNIT ARGUMENT...`, with the arguments in JSON, and prints the
values read, "ok", or the exception's code.
"""

import asyncio
import json
import sys

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

LOOPBACK, BAUD, SIZE = "127.0.0.1", 115200, 320
WRITES = {0x05, 0x06, 0x0F, 0x10, 0x16, 0x17}


def device(unit):
    bits = [[SimData(0, values=[False] * SIZE, datatype=DataType.BITS)] for _ in range(2)]
    values = [100 * unit + n for n in range(SIZE)]
    words = [[SimData(0, values=list(values), datatype=DataType.REGISTERS)] for _ in range(2)]
    return SimDevice(unit, (*bits, *words))


async def serve(place, framing):
    writes = []

    def count(is_sending, pdu):
        if not is_sending and pdu.function_code in WRITES:
            writes.append(pdu)
        return pdu

    options = {"context": [device(2), device(3)], "trace_pdu": count, **framing}
    if place.isdigit():
        server = ModbusTcpServer(address=(LOOPBACK, int(place)), **options)
    else:
        server = ModbusSerialServer(port=place, baudrate=BAUD, **options)
    await server.serve_forever(background=True)
    print("ready", flush=True)
    while await asyncio.to_thread(sys.stdin.readline):
        print(len(writes), flush=True)


def ask(place, framing):
    options = {"timeout": 20, "retries": 0, **framing}
    if place.isdigit():
        client = ModbusTcpClient(LOOPBACK, port=int(place), **options)
    else:
        client = ModbusSerialClient(place, baudrate=BAUD, **options)
    assert client.connect()
    print("ready", flush=True)
    for line in sys.stdin:
        method, unit, arguments = line.split(maxsplit=2)
        reply = getattr(client, method)(device_id=int(unit), **json.loads(arguments))
        if reply.isError():
            print("exception", reply.exception_code, flush=True)
        else:
            print(json.dumps(reply.registers or reply.bits) if method.startswith("read") else "ok", flush=True)


role, where, *named = sys.argv[1:]
framer = {"framer": FramerType(named[0])} if named else {}
if role == "server":
    asyncio.run(serve(where, framer))
else:
    ask(where, framer)
