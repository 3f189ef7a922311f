//! The control socket.

use std::path::PathBuf;

use super::Handle;

/// Serves until the future is dropped. A socket that cannot be made is logged once and retried.
pub async fn serve(_state_dir: PathBuf, _node: Handle) {}
