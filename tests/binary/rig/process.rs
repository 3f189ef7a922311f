//! A child process that is watched, and never outlives its test.

use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::wait_for;

pub struct Process {
    child: Child,
    /// Standard output and standard error together.
    output: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let append = || File::options().append(true).open(&output).unwrap();
        let child = command.stdin(Stdio::null()).stdout(append()).stderr(append()).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")), output }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into_owned()
    }

    /// Waits for a whole line that contains `text`, and returns it.
    #[track_caller]
    pub fn expect_line(&self, text: &str) -> String {
        let mut found = None;
        wait_for(&format!("a line with {text:?}"), || {
            let output = self.output();
            let mut lines = output.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            found = lines.find(|line| line.contains(text)).map(str::to_owned);
            found.is_some()
        });
        found.unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to exit", || self.has_exited());
        self.child.wait().unwrap()
    }

    /// The processor time of its present threads.
    pub fn cpu_time(&self) -> Duration {
        let threads = fs::read_dir(self.proc("task")).unwrap().flatten();
        let statistics = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
        statistics.map(|line| Duration::from_nanos(line.split(' ').next().unwrap().parse().unwrap())).sum()
    }

    pub fn resident_kib(&self) -> u64 {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim_end_matches("kB").trim().parse().unwrap()
    }

    /// How many descriptors it holds on ptys, whether they still exist or not.
    pub fn open_ptys(&self) -> usize {
        let descriptors = fs::read_dir(self.proc("fd")).unwrap().flatten();
        descriptors.filter(|fd| fs::read_link(fd.path()).is_ok_and(|target| target.starts_with("/dev/pts"))).count()
    }

    pub fn children(&self) -> usize {
        let parent = format!("PPid:\t{}\n", self.child.id());
        let states = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter_map(|process| fs::read_to_string(process.path().join("status")).ok());
        states.filter(|state| state.contains(&parent)).count()
    }

    fn proc(&self, file: &str) -> String {
        format!("/proc/{}/{file}", self.child.id())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("---- process {} wrote:\n{}", self.child.id(), self.output());
        }
    }
}
