//! Hosts in network namespaces, which are removed when the test ends.

use std::process::Command;

use crate::process::{BINARY, Member};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../conformance/natlab.sh");

pub struct Lab(String);

impl Lab {
    pub fn up(name: &str, hosts: usize) -> Self {
        Self::of(name, &vec!["open"; hosts])
    }

    pub fn of(name: &str, kinds: &[&str]) -> Self {
        let lab = Self(format!("rg{}{name}", std::process::id()));
        lab.run("up", kinds);
        lab
    }

    pub fn run(&self, action: &str, args: &[&str]) {
        assert!(
            Command::new(SCRIPT)
                .args([action, &self.0])
                .args(args)
                .output()
                .unwrap()
                .status
                .success()
        );
    }

    pub fn command(&self, host: usize, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &format!("{}-h{host}", self.0), program]);
        command
    }

    pub fn join(&self, host: usize, args: &[&str]) -> Member {
        Member::start(self.command(host, BINARY), &format!("198.18.0.{}:4100", 10 + host), args)
    }

    /// Starts a command that runs a node, on port 4100 of every address.
    pub fn start(&self, host: usize, args: &[&str]) -> Member {
        let mut command = self.command(host, BINARY);
        command.args(args);
        Member::listen(command, "[::]:4100")
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let _ = Command::new(SCRIPT).args(["down", &self.0]).status();
    }
}
