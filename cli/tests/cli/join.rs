//! Real processes in one channel.

use std::{
    collections::HashMap,
    process::{Command, Stdio},
};

use rustix::process::Signal;
use serde_json::json;

use crate::{
    lab::Lab,
    process::{BINARY, Member, run},
};

const LINES: u64 = 2000;

/// Three of `count` members, on tokio and mio by turns, each send 2,000 lines.
fn three_senders_reach_all(count: usize, start: impl Fn(usize, &[&str]) -> Member) {
    let mut members = vec![start(0, &["--stay"])];
    for number in 1..count {
        let runtime = ["tokio", "mio"][number % 2];
        members
            .push(start(number, &["--stay", "--portal", &members[0].addr, "--runtime", runtime]));
    }
    members.iter().for_each(|member| _ = member.event("neighbours"));
    let senders: Vec<_> = members.iter().rev().take(3).map(|it| it.peer.clone()).collect();
    for seq in 1..=LINES {
        for sender in members.iter_mut().rev().take(3) {
            sender.type_in(format!("line {seq} of {}\n", sender.peer));
        }
    }
    for member in &members {
        let mut last: HashMap<_, _> =
            senders.iter().filter(|it| **it != member.peer).map(|it| (&it[..], 0)).collect();
        for _ in 0..LINES * last.len() as u64 {
            let message = member.event("message");
            let origin = message["origin"].as_str().unwrap();
            let seq = last.get_mut(origin).unwrap();
            *seq += 1;
            assert_eq!(
                (&message["seq"], &message["text"]),
                (&json!(seq), &json!(format!("line {seq} of {origin}")))
            );
        }
    }
    // Anything delivered twice would come before this.
    members.last_mut().unwrap().type_in("the end\n");
    members[..count - 1].iter().for_each(|it| assert_eq!(it.event("message")["text"], "the end"));
}

#[test]
fn twelve_processes_on_mixed_runtimes_get_every_line_once_and_in_order() {
    three_senders_reach_all(12, |_, args| Member::join(args));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn eight_processes_in_the_lab_get_every_line_at_twenty_percent_loss() {
    let lab = Lab::up("loss", 8);
    lab.run("loss", &["20"]);
    three_senders_reach_all(8, |host, args| lab.join(host, args));
}

#[test]
fn piped_input_is_handed_on_before_the_process_leaves() {
    let listener = Member::join(&["--stay"]);
    let mut sender = Member::join(&["--portal", &listener.addr]);
    sender.type_in(b"one\r\n\n\xff\xfe\nlast");
    sender.end_input();
    assert_eq!(sender.exit_code(), 0);
    let got =
        [(); 4].map(|()| listener.event("message")).map(|it| json!([it["text"], it["base64"]]));
    assert_eq!(json!(got), json!([["one", null], ["", null], [null, "//4="], ["last", null]]));
}

#[test]
fn a_line_that_is_too_long_fails_the_command_and_costs_no_other_line() {
    let listener = Member::join(&["--stay"]);
    let mut sender = Member::join(&["--portal", &listener.addr]);
    sender.type_in(format!("{}\nafter\n", "x".repeat(2 << 20)));
    sender.end_input();
    assert_eq!(sender.exit_code(), 1);
    assert_eq!(listener.event("message")["text"], "after");
}

#[test]
fn a_signal_leaves_in_good_order() {
    for (signal, runtime) in [(Signal::INT, "tokio"), (Signal::TERM, "mio")] {
        let stayer = Member::join(&["--stay"]);
        let mut leaver = Member::join(&["--portal", &stayer.addr, "--runtime", runtime]);
        assert_eq!(stayer.event("neighbours")["peers"], json!([leaver.peer]));
        leaver.signal(signal);
        assert_eq!(leaver.exit_code(), 0);
        assert_eq!(stayer.event("neighbours")["peers"], json!([]));
    }
}

#[test]
fn a_process_that_is_stopped_with_lines_that_nobody_has_fails() {
    let mut loner = Member::join(&[]);
    // More than a pipe holds, so some of it has been published when this returns.
    loner.type_in("a line of text\n".repeat(10_000));
    loner.signal(Signal::TERM);
    assert_eq!(loner.exit_code(), 1);
}

#[test]
fn a_process_that_is_killed_comes_back_with_its_key_and_port() {
    let folder = tempfile::tempdir().unwrap();
    let key = folder.path().join("key.pem").display().to_string();
    let peer = run(&["keygen", &key]).1;
    let mut portal = Member::join(&["--stay"]);
    let mut listen = "127.0.0.1:0".to_owned();
    for life in ["first", "second"] {
        let mut phoenix = Member::start(
            Command::new(BINARY),
            &listen,
            &["--portal", &portal.addr, "--key", &key],
        );
        phoenix.type_in(format!("{life}\n"));
        let message = portal.event("message");
        assert_eq!(
            json!([message["origin"], message["seq"], message["text"]]),
            json!([peer.trim(), 1, life])
        );
        portal.type_in(format!("{life} reply\n"));
        while phoenix.event("message")["text"] != format!("{life} reply") {}
        listen = phoenix.addr.clone();
    }
}

#[test]
fn control_characters_from_a_peer_never_reach_the_terminal() {
    let mut portal = Member::join(&["--stay"]);
    portal.type_in("\x1b[2J\u{9b}\u{202e}é\tend\n");
    let mut command = Command::new(BINARY);
    command.args(["join", "lobby", "--listen", "127.0.0.1:0", "--portal", &portal.addr]);
    let expected = format!("{}: \\u001b[2J\\u009b\\u202eé\tend", &portal.peer[..8]);
    assert_eq!(Member::spawn(command).line(), expected);
}

#[test]
fn what_has_arrived_is_printed_before_the_process_ends() {
    let mut portal = Member::join(&[]);
    let mut command = Command::new(BINARY);
    command.args(["join", "lobby", "--listen", "127.0.0.1:0", "--portal", &portal.addr]);
    let mut reader =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    // Far more than the pipe holds, which is not read until the sender has gone.
    portal.type_in(format!("{}\n", "x".repeat(100)).repeat(3000));
    portal.end_input();
    assert_eq!(portal.exit_code(), 0);
    reader.stdin = None;
    let output = reader.wait_with_output().unwrap();
    assert_eq!(
        (output.status.code(), output.stdout.split(|&it| it == b'\n').count()),
        (Some(0), 3001)
    );
}

#[test]
fn with_realtime_each_member_of_a_small_channel_links_to_all_the_others() {
    let flags = ["--stay", "--realtime", "--degree", "3"];
    let mut members = vec![Member::join(&flags)];
    for _ in 0..5 {
        members.push(Member::join(&[&flags[..], &["--portal", &members[0].addr]].concat()));
    }
    for member in &members {
        while member.event("neighbours")["peers"].as_array().unwrap().len() < 5 {}
    }
}
