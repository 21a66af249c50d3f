//! Hosts in network namespaces, which are removed when the test ends.

use std::process::Command;

use crate::process::{BINARY, Member};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../conformance/natlab.sh");

pub struct Lab(String);

impl Lab {
    pub fn up(name: &str, hosts: usize) -> Self {
        let lab = Self(format!("rg{}{name}", std::process::id()));
        lab.run("up", &vec!["open"; hosts]);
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

    pub fn join(&self, host: usize, args: &[&str]) -> Member {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &format!("{}-h{host}", self.0), BINARY]);
        Member::start(command, &format!("198.18.0.{}:4100", 10 + host), args)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let _ = Command::new(SCRIPT).args(["down", &self.0]).status();
    }
}
