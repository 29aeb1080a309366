//! Pinned processes, and what Linux says they use.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    process::{Child, ChildStdout, Command, Stdio},
    time::Duration,
};

pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";

pub fn free_port() -> u16 {
    let free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(10_000..30_000)).take(1000).find(free).unwrap()
}

/// A program that `scripts/bench` has built and named in a variable.
pub fn built(variable: &str) -> PathBuf {
    std::env::var_os(variable)
        .unwrap_or_else(|| panic!("{variable} is not set: run scripts/bench"))
        .into()
}

/// Stopped when dropped.
pub struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Process {
    pub fn start(core: &str, program: impl Into<PathBuf>, arguments: &str) -> Self {
        let mut command = Command::new("taskset");
        command.args(["-c", core]).arg(program.into()).args(arguments.split_whitespace());
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self { output: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// This program again, playing one of its roles.
    pub fn role(core: &str, arguments: &str) -> Self {
        Self::start(core, std::env::current_exe().unwrap(), &format!("role {arguments}"))
    }

    pub fn listening(self, port: u16) -> Self {
        let answers = |_| {
            std::thread::sleep(Duration::from_millis(20));
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        };
        assert!((0..1000).any(answers), "nothing listens on port {port}");
        self
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.output.read_line(&mut line).unwrap() > 0, "the process ended early");
        line.trim().into()
    }

    /// Microseconds on a CPU, for every thread of it and of its children.
    pub fn cpu(&self) -> f64 {
        let parent_and_ticks = |pid: u32| {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            let fields: Vec<_> = stat
                .rsplit(')')
                .next()?
                .split_whitespace()
                .map(|f| f.parse().unwrap_or(0_u64))
                .collect();
            Some((fields[1], fields[11] + fields[12]))
        };
        let pids = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<u32>().ok());
        let mine = |pid| {
            parent_and_ticks(pid).filter(|&(parent, _)| {
                pid == self.child.id() || parent == u64::from(self.child.id())
            })
        };
        // Linux reports these in hundredths of a second, whatever its own tick.
        pids.filter_map(mine).map(|(_, ticks)| ticks as f64 * 10_000.0).sum()
    }

    pub fn resident(&self) -> f64 {
        resident(&self.child.id().to_string())
    }
}

impl Drop for Process {
    /// Not SIGKILL: nginx and Varnish must stop their own workers.
    fn drop(&mut self) {
        drop(Command::new("sh").args(["-c", &format!("kill {}", self.child.id())]).status());
        drop(self.child.wait());
    }
}

/// The resident bytes of a process, which may be `self`.
pub fn resident(pid: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmRSS")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0
}
