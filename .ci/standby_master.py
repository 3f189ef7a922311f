"""A SCADA system for .ci/standby: pymodbus writes 1, 2, 3 and so on, each up to three times, until it is ended.

It prints a line for each write: its value, when it was first sent, when it ended, and whether it was acknowledged.
"""

import contextlib
import itertools
import sys
import time

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

TIMEOUT, SENDS, UNIT = 2, 3, 1


def send(client, value, until):
    with contextlib.suppress(ModbusException, OSError):
        while not client.connect() and time.monotonic() < until:
            time.sleep(0.05)
        return not client.write_register(0, value, device_id=UNIT).isError()
    client.close()
    return False


client = ModbusTcpClient(sys.argv[1], port=1502, timeout=TIMEOUT, retries=0)
for value in itertools.count(1):
    began = time.monotonic()
    # A send is given up early only if its connection breaks, and none begins after the last one was due.
    sends = (number for number in range(SENDS) if time.monotonic() < began + TIMEOUT * (SENDS - 0.5))
    is_acknowledged = any(send(client, value, began + TIMEOUT * (number + 1)) for number in sends)
    if not is_acknowledged:
        time.sleep(max(0, began + TIMEOUT * SENDS - time.monotonic()))
    print(value, began, time.monotonic(), is_acknowledged, flush=True)
