//! One `farbus run`, with its config and its state.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use rustix::process::Signal;

use super::{PATIENCE, Process, Rig, farbus, free_address, wait_for};

pub struct Node {
    pub config: PathBuf,
    pub state_dir: PathBuf,
    /// Its metrics listener.
    pub http: SocketAddr,
    process: Option<Process>,
}

impl Node {
    pub(super) fn new(rig: &Rig, id: u16, tables: &str) -> Self {
        let (config, state_dir, http) =
            (rig.path(&format!("{id}.toml")), rig.path(&format!("state{id}")), free_address());
        let head = format!("[node]\nid = {id}\nstate_dir = '{}'\n[metrics]\nlisten = '{http}'\n", state_dir.display());
        fs::create_dir(&state_dir).unwrap();
        fs::write(&config, head + tables).unwrap();
        Self::at(config, state_dir, http)
    }

    pub(super) fn at(config: PathBuf, state_dir: PathBuf, http: SocketAddr) -> Self {
        Self { config, state_dir, http, process: None }
    }

    /// `farbus ARGUMENTS --config FILE`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = farbus(arguments);
        command.arg("--config").arg(&self.config);
        command
    }

    /// The same, from arguments with spaces between them.
    pub fn line(&self, line: &str) -> Command {
        self.command(&line.split(' ').collect::<Vec<_>>())
    }

    /// Returns once the node has tried all its ports and links.
    pub fn start(&mut self) {
        self.start_with(&mut self.command(&["run"]));
    }

    pub fn start_with(&mut self, command: &mut Command) {
        let process = self.process.insert(Process::spawn(command));
        wait_for("the node's metrics", || {
            assert!(!process.has_exited(), "the node has exited");
            get(self.http, "/metrics").is_ok()
        });
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the node is not running")
    }

    /// Signals the node and waits for its end. After `Signal::KILL`, unlock its buses.
    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.process().signal(signal);
        self.process.as_mut().unwrap().wait()
    }

    /// Replaces the first `old` in the config file. The node reads it at its next start or reload.
    #[track_caller]
    pub fn edit(&self, old: &str, new: &str) {
        let text = fs::read_to_string(&self.config).unwrap();
        assert!(text.contains(old), "no {old:?} in:\n{text}");
        fs::write(&self.config, text.replacen(old, new, 1)).unwrap();
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&super::succeeds(self.line("status --json"))).unwrap()
    }

    /// Whether a fault with these words stands.
    pub fn has_fault(&self, words: &str) -> bool {
        let faults = self.status()["faults"].as_array().unwrap().clone();
        faults.iter().any(|fault| fault["standing"] == true && fault["text"].as_str().unwrap().contains(words))
    }

    /// The log since its latest start.
    pub fn log(&self) -> String {
        self.process().output()
    }

    /// The status code and the body of a page.
    #[track_caller]
    pub fn get(&self, path: &str) -> (u16, String) {
        get(self.http, path).unwrap()
    }

    /// The sum of the samples of `name` that have all these labels.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let (_, page) = self.get("/metrics");
        let samples = page.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        samples
            .filter(|(found, _)| found.is_empty() || found.starts_with('{'))
            .filter(|(found, _)| labels.iter().all(|(key, value)| found.contains(&format!("{key}=\"{value}\""))))
            .map(|(_, value)| value.parse::<f64>().unwrap())
            .sum()
    }

    #[track_caller]
    pub fn expect_metric(&self, name: &str, labels: &[(&str, &str)], value: u32) {
        wait_for(&format!("{name}{labels:?} = {value}"), || self.metric(name, labels) == f64::from(value));
    }

    #[track_caller]
    pub fn expect_peers_up(&self, count: u32) {
        self.expect_metric("farbus_peer_up", &[], count);
    }
}

/// The status code and the body of a page.
pub fn get(address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    let status = head.split(' ').nth(1).and_then(|code| code.parse().ok()).ok_or(io::ErrorKind::InvalidData)?;
    Ok((status, body.to_owned()))
}
