//! The event loop.
#![allow(unused)]

use super::Handle;
use crate::config::Config;

pub struct Node;

impl Node {
    /// Spawns the loop and its drivers on the current runtime. Returns once every port and link has been tried.
    pub async fn start(config: Config) -> std::io::Result<Handle> {
        todo!()
    }
}
