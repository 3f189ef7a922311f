//! Pre-shared keys and their files.

use std::hash::{Hash, Hasher};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fmt, fs, io};

use blake2::Blake2sMac256;
use blake2::digest::{KeyInit, Mac};
use zeroize::Zeroizing;

use super::{text, values};
use crate::settings::{Fault, Keys, Value};

const MAX_FILE: u64 = 4096;
const ACCESS_FOR_OTHERS: u32 = 0o007;

#[derive(Clone, PartialEq, Eq)]
pub struct Key(Zeroizing<[u8; 32]>);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}

impl Key {
    pub fn generate() -> Result<Self, getrandom::Error> {
        let mut bytes = Zeroizing::new([0; 32]);
        getrandom::fill(&mut *bytes)?;
        Ok(Self(bytes))
    }

    pub fn bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// A key that a site shares with a standby or with a site behind it. Neither can work this one out from it.
    pub fn derive(&self, salt: &str) -> Self {
        let mac = Blake2sMac256::new(self.bytes().into()).chain_update("farbus relayed site ").chain_update(salt);
        <[u8; 32]>::from(mac.finalize().into_bytes()).into()
    }

    /// `None` if the file cannot be read, or holds no key.
    pub(crate) fn of_file(path: &Path) -> Option<Self> {
        let (content, mut bytes) = (Zeroizing::new(text::read(path, MAX_FILE).ok()?.content), [0; 32]);
        hex::decode_to_slice(content.trim(), &mut bytes).ok().map(|()| bytes.into())
    }

    /// The content of a key file.
    pub fn reveal(&self) -> String {
        hex::encode(self.bytes())
    }
}

impl From<[u8; 32]> for Key {
    fn from(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Security {
    Keyed(Key),
    Insecure,
    /// The link has no key, since all its peers have their own. In a valid config no hop has this value.
    OfEachPeer,
}

pub fn read(value: &Value) -> Result<Key, Fault> {
    let mut bytes = [0; 32];
    if value.as_str().is_some_and(|text| hex::decode_to_slice(text.trim(), &mut [0; 32]).is_ok()) {
        return Err(value.fault("this is a key; put it in a file, and name that file here"));
    }
    let path = values::path(value)?;
    if value.source.keys == Keys::Skip {
        return Ok(bytes.into());
    }
    let shown = path.display();
    let content = Zeroizing::new(text::read(&path, MAX_FILE).map(|text| text.content).map_err(|cause| {
        let cure = match cause.kind() {
            io::ErrorKind::PermissionDenied => "let the node's user read it, as with `chgrp farbus` and `chmod 640`",
            _ => "copy the other node's key there, or make one with `farbus keygen`",
        };
        value.fault(format!("cannot read {shown}: {cause}; {cure}"))
    })?);
    hex::decode_to_slice(content.trim(), &mut bytes).map_err(|_| {
        value.fault(format!("{shown} does not hold a key; expected the 64 hex digits that `farbus keygen` prints"))
    })?;
    if fs::metadata(&path).is_ok_and(|metadata| metadata.permissions().mode() & ACCESS_FOR_OTHERS != 0) {
        value.warn(format!("the key is readable by other users; fix its permissions with `chmod o= {shown}`"));
    }
    Ok(bytes.into())
}
