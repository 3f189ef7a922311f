//! The SCADA system's connection for one site.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use farbus::sim::device::Meter;
use farbus::sim::live::Wire;
use farbus::wire::modbus::tcp::Packet;
use farbus::wire::modbus::{Request, Unit, rtu};

pub const PERIOD: Duration = Duration::from_secs(1);
/// After this long the client gives a request up, and connects again.
pub const TIMEOUT: Duration = Duration::from_secs(3);
const PERIODS_FOR_A_WRITE: u16 = 5;
const READ_REGISTERS: u8 = 0x03;
const WRITE_REGISTER: u8 = 0x06;
const REGISTERS: u16 = 32;
/// Each read begins one register further on, up to this one, so that the answer to another read shows.
const LAST_START: u16 = 100;
/// No read reaches this register.
const SET_POINT: u16 = 1000;

#[derive(Clone, Copy)]
pub enum Framing {
    Rtu,
    ModbusTcp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Wrong,
    Failed,
}

/// What has become of one request.
pub struct Record {
    pub asked: Instant,
    pub verdict: Verdict,
    request: Request,
    took: Duration,
}

impl Record {
    /// `None` unless it was a read that got the right answer.
    pub fn read_time(&self) -> Option<Duration> {
        (self.request.is_read() && self.verdict == Verdict::Right).then_some(self.took)
    }
}

pub struct Client {
    unit: Unit,
    framing: Framing,
    server: SocketAddr,
    connection: Option<Wire>,
    transaction: u16,
}

impl Client {
    pub fn new(unit: Unit, framing: Framing, server: SocketAddr) -> Self {
        Self { unit, framing, server, connection: None, transaction: 0 }
    }

    pub fn poll_until(mut self, end: Instant) -> Vec<Record> {
        let (mut records, mut round) = (Vec::new(), u16::from(self.unit.0));
        while Instant::now() < end {
            let next = Instant::now() + PERIOD;
            if round.is_multiple_of(PERIODS_FOR_A_WRITE) {
                records.push(self.ask(WRITE_REGISTER, [SET_POINT, round]));
            }
            records.push(self.ask(READ_REGISTERS, [round % LAST_START, REGISTERS]));
            round = round.wrapping_add(1);
            thread::sleep(next.saturating_duration_since(Instant::now()));
        }
        records
    }

    fn ask(&mut self, function: u8, words: [u16; 2]) -> Record {
        let pdu = [&[function], words.map(u16::to_be_bytes).as_flattened()].concat();
        let (request, asked) = (Request::new(self.unit, &pdu).unwrap(), Instant::now());
        self.transaction = self.transaction.wrapping_add(1);
        let right = self.frame(Meter::new(self.unit).execute(&request).unwrap().bytes());
        let verdict = match self.exchange(&self.frame(request.bytes()), right.len(), asked + TIMEOUT) {
            Ok(answer) if answer == right => Verdict::Right,
            Ok(_) => Verdict::Wrong,
            Err(_) => Verdict::Failed,
        };
        if verdict != Verdict::Right {
            self.connection = None;
        }
        Record { asked, verdict, request, took: asked.elapsed() }
    }

    fn frame(&self, message: &[u8]) -> Vec<u8> {
        match self.framing {
            Framing::Rtu => rtu::emit(message),
            Framing::ModbusTcp => Packet { transaction: self.transaction, message }.emit(),
        }
    }

    /// An exception is shorter than `answer_len`, and so ends as a timeout.
    fn exchange(&mut self, request: &[u8], answer_len: usize, deadline: Instant) -> io::Result<Vec<u8>> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            closed => closed.insert(Wire::new(TcpStream::connect_timeout(&self.server, TIMEOUT)?.into())?),
        };
        connection.send(request)?;
        let mut answer = Vec::new();
        while answer.len() < answer_len {
            if Instant::now() >= deadline {
                return Err(io::ErrorKind::TimedOut.into());
            }
            answer.extend(connection.receive(deadline)?);
        }
        Ok(answer)
    }
}
