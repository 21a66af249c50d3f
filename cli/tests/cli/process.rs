//! Running the binary, and waiting for what it prints.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_relaygrid");
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Runs it to its end, with no input. Returns its exit code, standard output and standard error.
pub fn run(args: &[&str]) -> (i32, String, String) {
    let output = Command::new(BINARY).args(args).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

/// A running process, which is killed when dropped.
pub struct Member {
    child: Child,
    lines: Receiver<String>,
    pub addr: String,
    pub peer: String,
}

impl Member {
    pub fn join(args: &[&str]) -> Self {
        Self::start(Command::new(BINARY), "127.0.0.1:0", args)
    }

    pub fn start(mut command: Command, listen: &str, args: &[&str]) -> Self {
        command.args(["join", "lobby"]).args(args);
        Self::listen(command, listen)
    }

    /// Starts any command that runs a node.
    pub fn listen(mut command: Command, listen: &str) -> Self {
        command.args(["--json", "--listen", listen]);
        let mut member = Self::spawn(command);
        let first = member.next();
        assert_eq!(first["event"], "listening");
        [member.addr, member.peer] =
            ["addr", "peer"].map(|key| first[key].as_str().unwrap().into());
        member
    }

    pub fn spawn(mut command: Command) -> Self {
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn().unwrap();
        let (stdout, (sender, lines)) =
            (BufReader::new(child.stdout.take().unwrap()), mpsc::channel());
        std::thread::spawn(move || {
            stdout.lines().map_while(Result::ok).try_for_each(|it| sender.send(it))
        });
        Self { child, lines, addr: String::new(), peer: String::new() }
    }

    pub fn line(&self) -> String {
        self.lines.recv_timeout(PATIENCE).expect("a line")
    }

    /// The events that have been printed and not yet taken.
    pub fn so_far(&self) -> impl Iterator<Item = Value> {
        let first = self.lines.recv_timeout(Duration::from_millis(1));
        first
            .into_iter()
            .chain(self.lines.try_iter())
            .map(|line| serde_json::from_str(&line).unwrap())
    }

    fn next(&self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    pub fn events(&self) -> impl Iterator<Item = Value> {
        std::iter::repeat_with(|| self.next())
    }

    /// The next event of this kind. No test here may see a gap.
    pub fn event(&self, kind: &str) -> Value {
        self.events()
            .inspect(|it| assert_ne!(it["event"], "gap"))
            .find(|it| it["event"] == kind)
            .unwrap()
    }

    pub fn type_in(&mut self, input: impl AsRef<[u8]>) {
        self.child.stdin.as_mut().unwrap().write_all(input.as_ref()).unwrap();
    }

    pub fn end_input(&mut self) {
        self.child.stdin = None;
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the process to end, with its input left as it is.
    pub fn exit_code(&mut self) -> i32 {
        let _input = self.child.stdin.take();
        let end =
            std::iter::repeat_with(|| self.lines.recv_timeout(PATIENCE)).find_map(Result::err);
        assert_eq!(end, Some(mpsc::RecvTimeoutError::Disconnected));
        self.child.wait().unwrap().code().unwrap()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
