//! Commands that work on files in a folder of their own.

use std::process::Command;

use crate::process::*;

pub struct Folder(pub tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Runs a command in which `@name` stands for a file here. Returns its output, trimmed.
    #[track_caller]
    pub fn run(&self, line: &str, code: i32) -> String {
        let args = self.args(line);
        let (got, stdout, stderr) = run(&args.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(got, code, "{line}: {stderr}");
        if code == 0 { stdout } else { stderr }.trim().into()
    }

    pub fn args(&self, line: &str) -> Vec<String> {
        line.split(' ')
            .map(|it| it.strip_prefix('@').map_or(it.into(), |name| self.path(name)))
            .collect()
    }

    pub fn start(&self, line: &str) -> Member {
        let mut command = Command::new(BINARY);
        command.args(self.args(line));
        Member::listen(command, "127.0.0.1:0")
    }
}

pub fn await_status(member: &Member, status: &str) {
    while member.event("status")["status"] != status {}
}
