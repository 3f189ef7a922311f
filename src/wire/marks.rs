//! The escapes with which a tty reports breaks and damaged bytes under `PARMRK`.

/// A stretch of input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Marked {
    Bytes(Vec<u8>),
    Break,
}

/// Undoes the escapes, which may be split across reads.
#[derive(Clone, Copy, Debug, Default)]
pub enum Unmarker {
    #[default]
    Plain,
    AfterFf,
    AfterFfZero,
}

impl Unmarker {
    pub fn push(&mut self, input: &[u8]) -> Vec<Marked> {
        let mut found = Vec::new();
        for &byte in input {
            let data;
            (*self, data) = match (*self, byte) {
                (Self::Plain, 0xFF) => (Self::AfterFf, None),
                (Self::AfterFf, 0x00) => (Self::AfterFfZero, None),
                (Self::Plain | Self::AfterFf, _) => (Self::Plain, Some(byte)),
                (Self::AfterFfZero, 0x00) => {
                    found.push(Marked::Break);
                    (Self::Plain, None)
                }
                // A damaged byte becomes a zero, as it does without marks. Left as it
                // came, it could pass for an ACK, which has no CRC.
                (Self::AfterFfZero, _) => (Self::Plain, Some(0)),
            };
            match (data, found.last_mut()) {
                (Some(data), Some(Marked::Bytes(bytes))) => bytes.push(data),
                (Some(data), _) => found.push(Marked::Bytes(vec![data])),
                (None, _) => {}
            }
        }
        found
    }
}
