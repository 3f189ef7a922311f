//! Playing a master or a device by hand, one frame at a time.

use std::time::{Duration, Instant};

use farbus::engine::Lead;

use super::wire::{Heard, Talker};
use super::{Frame, Meaning, Network, ms, secs, show};

/// How long a frame that is expected may take to come.
const PATIENCE: Duration = secs(15);
/// What a device needs to turn round.
const REACTION: Duration = ms(2);

impl Network {
    /// Sends a frame, and returns at its end.
    pub fn send(&mut self, wire: &str, frame: &(impl Frame + ?Sized)) -> Instant {
        let end = self.start_sending(wire, frame);
        self.run(end - self.now);
        end
    }

    /// Returns at once, with the time at which the frame will end.
    pub fn start_sending(&mut self, wire: &str, frame: &(impl Frame + ?Sized)) -> Instant {
        let index = self.wire_index(wire);
        self.transmit(index, Talker::Test, frame.on(self.wires[index].protocol), None).end
    }

    /// Sends a frame one byte at a time.
    pub fn trickle(&mut self, wire: &str, frame: &(impl Frame + ?Sized), pause: Duration) {
        let start = self.now;
        for (index, byte) in self.bytes(wire, frame).into_iter().enumerate() {
            self.run(if index == 0 { Duration::ZERO } else { pause });
            self.send(wire, &vec![byte]);
        }
        self.count_as_sent(wire, frame, start);
    }

    /// The bytes that a frame has on this wire.
    pub fn bytes(&self, wire: &str, frame: &(impl Frame + ?Sized)) -> Vec<u8> {
        frame.on(self.wires[self.wire_index(wire)].protocol).1
    }

    pub fn meaning(&self, wire: &str, reply: &[u8]) -> Option<Meaning> {
        self.wires[self.wire_index(wire)].protocol.meaning(Lead::Nothing, reply, None)
    }

    /// The bytes of a frame, with a bit of its CRC flipped.
    pub fn damaged(&self, wire: &str, frame: &(impl Frame + ?Sized)) -> Vec<u8> {
        let mut bytes = self.bytes(wire, frame);
        *bytes.last_mut().unwrap() ^= 1;
        bytes
    }

    /// Waits for the node's next frame, and returns once a device could react to it.
    #[track_caller]
    pub fn next_frame(&mut self, wire: &str) -> Heard {
        let index = self.wire_index(wire);
        assert!(self.run_until(PATIENCE, |net| !net.wires[index].inbox.is_empty()), "nothing came on {wire}");
        self.run(if self.wires[index].char_time.is_zero() { Duration::ZERO } else { REACTION });
        self.wires[index].inbox.pop_front().unwrap()
    }

    /// The node's next frame on this wire must be this one.
    #[track_caller]
    pub fn expect(&mut self, wire: &str, frame: &(impl Frame + ?Sized)) -> Heard {
        let heard = self.next_frame(wire);
        assert_eq!(show(&heard.bytes), show(&self.bytes(wire, frame)), "on {wire}");
        heard
    }

    /// Runs for a while, and takes all the node's frames that have not been taken yet.
    pub fn listen(&mut self, wire: &str, time: Duration) -> Vec<Vec<u8>> {
        self.run(time);
        self.wire(wire).inbox.drain(..).map(|heard| heard.bytes).collect()
    }

    #[track_caller]
    pub fn expect_silence(&mut self, wire: &str, time: Duration) {
        let frames: Vec<_> = self.listen(wire, time).iter().map(|bytes| show(bytes)).collect();
        assert!(frames.is_empty(), "expected silence on {wire}, and heard {frames:?}");
    }

    /// A frame that is sent on one wire must be the next on another.
    #[track_caller]
    pub fn cross(&mut self, from: &str, to: &str, frame: &(impl Frame + ?Sized)) -> Heard {
        self.send(from, frame);
        self.expect(to, frame)
    }

    /// A request crosses, and its reply crosses back. Says how long the master waited for it to start.
    #[track_caller]
    pub fn exchange(
        &mut self,
        master: &str,
        slave: &str,
        request: &(impl Frame + ?Sized),
        reply: &(impl Frame + ?Sized),
    ) -> Duration {
        let asked = self.send(master, request);
        self.expect(slave, request);
        self.cross(slave, master, reply).start - asked
    }
}
