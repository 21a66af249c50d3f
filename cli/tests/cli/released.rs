//! The released binary and today's, in one channel.

use std::{
    collections::HashMap,
    process::{Command, Stdio},
    sync::LazyLock,
};

use serde_json::json;

use crate::{
    folder::{Folder, await_status},
    lab::Lab,
    process::{BINARY, Member},
};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../conformance/released.sh");
const LINES: u64 = 300;

static RELEASED: LazyLock<String> = LazyLock::new(|| {
    let built = Command::new(SCRIPT).stderr(Stdio::inherit()).output().unwrap();
    assert!(built.status.success(), "the released binary could not be built");
    String::from_utf8(built.stdout).unwrap().trim().into()
});

/// Members of the two releases by turns, the first of which is the founder and the others' portal.
fn mixed_channel(
    binaries: [&str; 2],
    count: usize,
    start: impl Fn(usize, &str, &[&str]) -> Member,
) -> Vec<Member> {
    let mut members = vec![start(0, binaries[0], &["--degree", "4"])];
    for number in 1..count {
        let runtime = ["tokio", "mio"][number / 2 % 2];
        let mut args = vec!["--degree", "4", "--portal", &members[0].addr, "--runtime", runtime];
        if binaries[number % 2] == BINARY && number > 1 {
            args.push("--realtime");
        }
        let member = start(number, binaries[number % 2], &args);
        member.event("neighbours");
        members.push(member);
    }
    members
}

/// One line in each hundred takes several bundles.
fn line(seq: u64, peer: &str) -> String {
    let padding = if seq.is_multiple_of(100) { 150_000 } else { 0 };
    format!("line {seq} of {peer}{}", ".".repeat(padding))
}

fn everyone_speaks(members: &mut [Member]) {
    for seq in 1..=LINES {
        for member in members.iter_mut() {
            member.type_in(line(seq, &member.peer) + "\n");
        }
    }
}

fn assert_everyone_heard_everyone(members: &[Member]) {
    for member in members {
        let mut last_of = HashMap::new();
        for _ in 0..LINES * (members.len() as u64 - 1) {
            let message = member.event("message");
            let origin = message["origin"].as_str().unwrap();
            let seq = last_of.entry(origin.to_owned()).or_insert(0);
            *seq += 1;
            assert!(message["seq"] == json!(seq) && message["text"] == json!(line(*seq, origin)));
        }
    }
}

#[test]
#[ignore = "builds the released commit, and so needs git and the project's history"]
fn either_release_founds_a_channel_that_the_other_joins_and_nothing_is_lost() {
    for binaries in [[&RELEASED, BINARY], [BINARY, &RELEASED]] {
        // Two talk only to each other. Among eight, each also relays for the other release.
        for count in [2, 8] {
            let mut members = mixed_channel(binaries, count, |_, binary, args| {
                Member::start(Command::new(binary), "127.0.0.1:0", args)
            });
            everyone_speaks(&mut members);
            assert_everyone_heard_everyone(&members);
        }
    }
}

#[test]
#[ignore = "needs root, iproute2, nftables, git and the project's history"]
fn each_release_catches_up_from_the_other_after_a_cut_on_a_lossy_network() {
    let lab = Lab::up("mixed", 2);
    lab.run("loss", &["5"]);
    let mut members = mixed_channel([&RELEASED, BINARY], 2, |host, binary, args| {
        Member::start(lab.command(host, binary), &format!("198.18.0.{}:4100", 10 + host), args)
    });
    lab.run("cut", &["0"]);
    for member in &members {
        while member.event("neighbours")["peers"] != json!([]) {}
    }
    everyone_speaks(&mut members);
    lab.run("heal", &[]);
    assert_everyone_heard_everyone(&members);
}

/// Starts a member with a ticket of its own, in the channel of the file `channel`.
fn invited(here: &Folder, binary: &str, name: &str, portal: &Member) -> Member {
    let peer = here.run(&format!("keygen @{name}"), 0);
    let invitation = here.run(&format!("channel invite @channel --by @owner --for {peer}"), 0);
    let mut command = Command::new(binary);
    command.args(here.args(&format!("join {invitation} --key @{name} --portal {}", portal.addr)));
    Member::listen(command, "127.0.0.1:0")
}

#[test]
#[ignore = "builds the released commit, and so needs git and the project's history"]
fn either_release_hears_the_others_invited_members_until_the_charter_shuts_the_first_out() {
    let here = Folder::new();
    here.run("keygen @owner", 0);
    here.run("channel create club @channel --owner @owner --invited-only --degree 3 --rate-limit 9000,9000000", 0);
    let mut members = vec![here.start("join --invitation @channel --key @owner")];
    for number in 1..10 {
        let binary = if number % 3 == 0 { BINARY } else { &RELEASED };
        let member = invited(&here, binary, &format!("key{number}"), &members[0]);
        member.event("neighbours");
        members.push(member);
    }
    everyone_speaks(&mut members);
    assert_everyone_heard_everyone(&members);

    let here = Folder::new();
    here.run("keygen @owner", 0);
    here.run("channel create club @channel --owner @owner --invited-only --first-release=false", 0);
    let owner = here.start("join --invitation @channel --key @owner");
    let old = invited(&here, &RELEASED, "old", &owner);
    while !old.event("status").to_string().contains("will not let this key in") {}
    await_status(&invited(&here, BINARY, "new", &owner), "fully-connected");
}
