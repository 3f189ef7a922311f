//! Messages that take several frames on a posted bus, of which only the first says what the message does.

use super::Request;

/// What `read_only` must know in order to judge a whole message, and to refuse it.
pub trait Segmented: Sync {
    /// Which part of a message `frame` holds. A frame of the link layer's own holds none.
    fn part(&self, frame: &Request) -> Option<Part>;

    /// Whether `frame` is the part that comes after `previous`, or is `previous` sent again.
    fn follows(&self, previous: &Request, frame: &Request) -> bool;

    /// Whether `frame` is a device's acknowledgement of one frame.
    fn is_acknowledgement(&self, frame: &Request) -> bool;

    /// The response that refuses the message which begins with `first`, if its master expects a response.
    fn refusal_of_message(&self, first: &Request) -> Option<Request>;

    /// Whether `request` asks a device to stop saying that it has restarted.
    fn clears_restart(&self, request: &Request) -> bool;

    /// `frame` as it would be if its device had not restarted, if it is the part of a response that tells.
    fn without_restart(&self, frame: &Request) -> Option<Request>;
}

#[derive(Clone, Copy)]
pub struct Part {
    pub is_first: bool,
    pub is_last: bool,
}
