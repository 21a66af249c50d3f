//! Real processes that are stopped for longer than their neighbours wait.

use std::{fs, process::Command};

use rustix::process::Signal;
use serde_json::json;

use crate::process::{BINARY, Member};

/// Stops `sleeper`, and waits until its only neighbour has given up on it.
fn put_to_sleep(sleeper: &Member, neighbour: &Member) {
    for member in [sleeper, neighbour] {
        member.event("neighbours");
    }
    sleeper.signal(Signal::STOP);
    assert_eq!(neighbour.event("neighbours")["peers"], json!([]));
}

#[test]
fn a_process_that_slept_through_a_burst_is_told_of_every_line_with_nothing_said_afterwards() {
    const LINES: u64 = 100;
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("node.toml").display().to_string();
    fs::write(&config, "[limits]\norigin_log_bytes = 4194304\n").unwrap();
    for runtime in ["tokio", "mio"] {
        let settings = ["--config", &config, "--runtime", runtime];
        let mut talker = Member::join(&settings);
        let through_talker = [&settings[..], &["--portal", &talker.addr]].concat();
        let sleeper = Member::join(&through_talker);
        put_to_sleep(&sleeper, &talker);
        let witness = Member::join(&through_talker);
        witness.event("neighbours");
        talker.type_in(format!("{}\n", "x".repeat(50_000)).repeat(LINES as usize));
        while witness.event("message")["seq"] != LINES {}

        sleeper.signal(Signal::CONT);
        let gap = sleeper.events().find(|event| event["event"] == "gap").unwrap();
        // The logs hold the last 82.
        assert_eq!((&gap["first"], &gap["last"]), (&json!(1), &json!(18)));
        for seq in 19..=LINES {
            assert_eq!(sleeper.event("message")["seq"], seq);
        }
    }
}

#[test]
fn a_process_that_wakes_among_newcomers_gets_what_only_one_member_still_holds() {
    for runtime in ["tokio", "mio"] {
        let settings = ["--degree", "3", "--runtime", runtime];
        let join_through = |portal: &Member, listen: &str| {
            let args = [&settings[..], &["--portal", &portal.addr]].concat();
            Member::start(Command::new(BINARY), listen, &args)
        };
        let founder = Member::join(&settings);
        let sleeper = join_through(&founder, "127.0.0.1:0");
        put_to_sleep(&sleeper, &founder);
        let mut talker = join_through(&founder, "127.0.0.1:0");
        talker.type_in("while you slept\n");
        founder.event("message");

        let mut newcomers = Vec::new();
        for _ in 0..14 {
            let newcomer = join_through(&founder, "127.0.0.1:0");
            newcomer.event("neighbours");
            newcomers.push(newcomer);
        }
        // The sleeper knows no other address.
        let address = founder.addr.clone();
        drop(founder);
        let successor = join_through(&newcomers[13], &address);
        successor.event("neighbours");

        sleeper.signal(Signal::CONT);
        assert_eq!(sleeper.event("message")["text"], "while you slept");
    }
}
