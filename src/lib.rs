pub mod config;
pub mod io;
pub mod sim;
pub mod text;
pub mod wire;
