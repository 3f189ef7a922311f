"""opendnp3 on a pty or loopback, for .ci/telecontrol and .ci/streams. The master is 1000 and the outstation 300.

    dnp3_peer.py outstation PLACE       takes `set POINT VALUE` and `operations`
    dnp3_peer.py master PLACE           takes `value POINT`, `points`, `select`, `direct`,
                                        `long` (a read of several segments) and `responses`

PLACE is the path of a serial device, or a TCP port at which the outstation listens and the master calls.
Analog input n starts at n, and there are so many that an integrity poll needs several fragments.
"""

import os
import queue
import sys

import opendnp3 as dnp3

MASTER, OUTSTATION, POINTS = 1000, 300, 150
LOOPBACK = "127.0.0.1"
PATIENCE = dnp3.TimeDuration.Seconds(20)


class Relay(dnp3.ICommandHandler):
    operations = 0

    def Begin(self):
        pass

    def End(self):
        pass

    def Select(self, *_):
        return dnp3.CommandStatus.SUCCESS

    def Operate(self, *_):
        self.operations += 1
        return dnp3.CommandStatus.SUCCESS


class Values(dnp3.ISOEHandler):
    def __init__(self):
        super().__init__()
        self.analog, self.fragments = {}, 0

    def BeginFragment(self, _):
        pass

    def EndFragment(self, _):
        self.fragments += 1

    def Process(self, _, items):
        self.analog |= {item.index: int(item.value.value) for item in items if isinstance(item.value, dnp3.Analog)}


class Quiet(dnp3.IChannelListener):
    def OnStateChange(self, _):
        pass


def outstation(channel):
    database = dnp3.DatabaseConfig(POINTS)
    # tshark 4.0 does not know this object.
    database.time_and_interval = {}
    config = dnp3.OutstationStackConfig(database)
    config.link.LocalAddr, config.link.RemoteAddr = OUTSTATION, MASTER
    config.outstation.params.allowUnsolicited = True
    config.outstation.params.solConfirmTimeout = config.outstation.params.selectTimeout = PATIENCE
    config.outstation.eventBufferConfig = dnp3.EventBufferConfig.AllTypes(10)
    relay, application = Relay(), dnp3.IOutstationApplication()
    station = channel.AddOutstation("outstation", relay, application, config)

    def update(values, mode):
        builder = dnp3.UpdateBuilder()
        for point, value in values:
            builder.Update(dnp3.Analog(value), point, mode)
        station.Apply(builder.Build())

    update(((point, point) for point in range(POINTS)), dnp3.EventMode.Suppress)
    commands = {
        "set": lambda point, value: update([(point, value)], dnp3.EventMode.Force),
        "operations": lambda: relay.operations,
    }
    return station, commands, application


def master(channel):
    config = dnp3.MasterStackConfig()
    config.link.LocalAddr, config.link.RemoteAddr = MASTER, OUTSTATION
    config.master.responseTimeout = PATIENCE
    values, application = Values(), dnp3.IMasterApplication()
    station = channel.AddMaster("master", values, application, config)

    def operate(how):
        results = queue.Queue()

        def finish(result):
            states = [point.state.name for point in result.to_list()]
            results.put(states[0] if result.summary.name == "SUCCESS" else result.summary.name)

        how(dnp3.ControlRelayOutputBlock(), 0, finish)
        return results.get()

    def long_read():
        values.analog.clear()
        station.Scan([dnp3.Header.Range16(30, 1, point, point) for point in range(60)], values)

    commands = {
        "long": long_read,
        "responses": lambda: values.fragments,
        "value": lambda point: values.analog.get(point),
        # The library's thread adds points meanwhile.
        "points": lambda: sum(point == value for point, value in values.analog.copy().items()),
        "select": lambda: operate(station.SelectAndOperate),
        "direct": lambda: operate(station.DirectOperate),
    }
    return station, commands, application


def open_channel(manager, role, place, listener):
    levels, retry = dnp3.LogLevels(0), dnp3.ChannelRetry.Default()
    if not place.isdigit():
        settings = dnp3.SerialSettings()
        settings.deviceName, settings.baud = place, 115200
        return manager.AddSerial(role, levels, retry, settings, listener)
    endpoint = dnp3.IPEndpoint(LOOPBACK, int(place))
    if role == "master":
        return manager.AddTCPClient(role, levels, retry, [endpoint], LOOPBACK, listener)
    return manager.AddTCPServer(role, levels, dnp3.ServerAcceptMode.CloseExisting, endpoint, listener)


def run(role, place):
    manager, listener = dnp3.DNP3Manager(1), Quiet()
    channel = open_channel(manager, role, place, listener)
    # The library does not keep the application alive.
    station, commands, _application = {"master": master, "outstation": outstation}[role](channel)
    station.Enable()
    print("ready", flush=True)
    for line in sys.stdin:
        command, *numbers = line.split()
        print(commands[command](*map(int, numbers)), flush=True)
    # Its threads would outlive the interpreter.
    os._exit(0)


run(*sys.argv[1:])
