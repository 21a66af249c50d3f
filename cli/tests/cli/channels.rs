//! Private and owned channels, and proofs, from the command line.

use std::{
    fs,
    net::UdpSocket,
    process::Command,
    time::{Duration, Instant},
};

use relaygrid_sim as core;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{folder::*, lab::Lab, process::*};

#[test]
fn an_owner_invites_gives_the_floor_bans_and_shuts_down() {
    let (here, local) = (Folder::new(), "--listen 127.0.0.1:0");
    let portal = here.start("portal");
    let [_, pupil] = ["owner", "pupil"].map(|name| here.run(&format!("keygen @{name}"), 0));
    here.run("channel secret @secret", 0);
    here.run(&format!("channel create class @class --owner @owner --secret-file @secret --invited-only --spectators --portal {}", portal.addr), 0);
    assert!(here.run("join --invitation @class", 1).contains("no valid invitation"));
    let mut teacher = here.start("join --invitation @class --key @owner");
    await_status(&teacher, "alone");

    let invitation = here.run(&format!("channel invite @class --by @owner --for {pupil}"), 0);
    let (start, end) = invitation.split_at(70);
    fs::write(here.path("pasted"), format!("\u{feff}{start}\r\n{end} \r\n")).unwrap();
    let mut asker = here.start("join --invitation @pasted --key @pupil --runtime mio");
    let mut watcher =
        here.start(&format!("join {}", here.run("channel invite @class --by @owner --days 1", 0)));
    await_status(&watcher, "fully-connected");
    asker.type_in("why?\n");
    assert_eq!(teacher.event("floor-asked")["peer"], pupil);
    assert!(
        here.run(&format!("channel grant @pasted {pupil} --by @pupil {local}"), 1)
            .contains("invitation")
    );
    here.run(&format!("channel grant @class {pupil} --by @owner --messages 3 {local}"), 0);
    assert_eq!(watcher.event("message")["text"], "why?");
    here.run(&format!("channel revoke @class {pupil} --by @owner {local}"), 0);
    assert!(watcher.event("floor")["through"].as_u64().unwrap() <= 1);

    here.run(&format!("channel amend @class --owner @owner --ban {pupil} --degree 4 {local}"), 0);
    let eviction = watcher.event("evicted");
    assert_eq!(
        json!([eviction["peer"], eviction["cause"], eviction["doubt_from"]]),
        json!([pupil, "ban", 2])
    );
    assert_eq!(asker.exit_code(), 1);
    let shown: Value = serde_json::from_str(&here.run("channel show @class", 0)).unwrap();
    assert_eq!(
        json!([shown["private"], shown["charter"]["version"], shown["charter"]["bans"]]),
        json!([true, 2, [pupil]])
    );
    here.run(&format!("channel amend @class --owner @owner --close {local}"), 0);
    assert_eq!([teacher.exit_code(), watcher.exit_code()], [0, 0]);
}

#[test]
fn mistakes_with_secrets_and_invitations_are_named() {
    let here = Folder::new();
    fs::write(here.path("short"), "password\n").unwrap();
    here.run("keygen @key", 0);
    here.run("channel create lobby @open", 0);
    here.run("channel create lobby @owned --owner @key", 0);
    fs::write(here.path("cut"), &fs::read(here.path("open")).unwrap()[..30]).unwrap();
    for (line, code, cause) in [
        ("join lobby --secret-file @short", 1, "16 to 1,024 bytes"),
        ("join --invitation @cut", 1, "cut short"),
        ("join invite2:abc", 1, "another version"),
        ("join here:invite1:abc", 2, "part of an invitation"),
        ("join @open", 2, "put @ before"),
        (
            "channel amend @owned --owner @key --close --listen 127.0.0.1:0",
            1,
            "no member was found",
        ),
        ("channel create lobby @open", 1, "never overwritten"),
        ("channel create lobby @other --spectators", 2, "--owner"),
        ("channel invite @open --by @key", 1, "no owner"),
        ("channel verify @open", 1, "`proof1:`"),
    ] {
        assert!(here.run(line, code).contains(cause), "{line}");
    }
    here.run("channel amend @owned --owner @key --quorum 3 --offline --listen 127.0.0.1:0", 0);
    assert!(here.run("channel show @owned", 0).contains(r#""quorum":3"#));
}

#[test]
fn a_wrong_secret_or_none_reads_nothing_and_gets_nothing_in_and_no_log_shows_the_secret() {
    let here = Folder::new();
    ["right", "wrong"]
        .into_iter()
        .for_each(|name| _ = here.run(&format!("channel secret @{name}"), 0));
    let secret = fs::read_to_string(here.path("right")).unwrap();
    let utf16 = [0xfeff]
        .into_iter()
        .chain(secret.replace('\n', " \r\n").encode_utf16().collect::<Vec<_>>());
    fs::write(here.path("resaved"), utf16.flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let mut first = here.start("join lobby --secret-file @right");
    let mut outsiders = ["--secret-file @wrong", "--stay"]
        .map(|flag| here.start(&format!("join lobby {flag} --portal {}", first.addr)));
    for outsider in &mut outsiders {
        outsider.type_in("let me in\n");
        await_status(outsider, "alone");
    }
    let mut second = Command::new(BINARY);
    second.args(here.args(&format!(
        "join lobby --secret-file @resaved --listen 127.0.0.1:0 --portal {}",
        first.addr
    )));
    fs::write(here.path("input"), "inside\n").unwrap();
    let output = second
        .env("RELAYGRID_LOG", "trace")
        .stdin(fs::File::open(here.path("input")).unwrap())
        .output()
        .unwrap();
    let (log, digits) =
        (String::from_utf8(output.stderr).unwrap(), format!("{:?}", &secret.as_bytes()[..8]));
    assert!(
        log.contains("neighbour gained")
            && !log.contains(&secret[..16])
            && !log.contains(digits.trim_matches(['[', ']']))
    );
    first.type_in("for members\n");
    assert_eq!(first.event("message")["text"], "inside");
    for outsider in &outsiders {
        assert!(
            outsider.so_far().all(|it| it["event"] != "message" && it["event"] != "neighbours")
        );
    }
}

/// A member on a socket of its own, which shows its first neighbour another message than the rest.
fn fork_among(portal: &str, neighbours: usize, is_done: impl Fn() -> bool) -> String {
    use core::internals::{self, broadcast::BroadcastMessage, bundle::*, message::Part};
    let (socket, began, key) = (
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        Instant::now(),
        core::Identity::from_secret([6; 32]),
    );
    socket.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    let now = || core::Instant::ZERO + began.elapsed();
    let mut node = core::Node::new(core::Config::default(), key.clone(), [6; 32], now());
    let channel = node
        .join(now(), core::ChannelSpec::new("relaygrid", "lobby").portal(portal.parse().unwrap()))
        .unwrap();
    let (mut buffer, mut has_forked) = (Vec::new(), false);
    while !is_done() {
        assert!(began.elapsed() < PATIENCE);
        if node.published(channel) == 0 && node.neighbours(channel).len() == neighbours {
            node.publish(channel, "heads").unwrap();
        }
        node.handle_timeout(now());
        for mut letter in internals::intercept(&mut node, channel) {
            if let Part::Relay { message: BroadcastMessage::Bundle { header, .. } } =
                &mut letter.part
                && !std::mem::replace(&mut has_forked, true)
            {
                letter.body = "\x05tails".into();
                header.header.body_hash = body_hash(&letter.body);
                header.signature = internals::sign(&key, &header.header.hash(channel));
            }
            internals::send(&mut node, now(), channel, letter);
        }
        while let Some(transmit) = node.poll_transmit(now(), 1, &mut buffer) {
            socket.send_to(&buffer, transmit.route.remote()).unwrap();
        }
        let mut datagram = [0; 1500];
        if let Ok((len, from)) = socket.recv_from(&mut datagram) {
            node.handle_datagram(now(), core::Route::new(from), &mut datagram[..len]);
        }
    }
    key.peer_id().to_string()
}

#[test]
fn a_fork_on_real_sockets_leaves_a_proof_that_verifies_offline_and_not_when_changed() {
    let here = Folder::new();
    let first = here.start("join lobby --proofs @tokio");
    let second =
        here.start(&format!("join lobby --proofs @mio --runtime mio --portal {}", first.addr));
    second.event("neighbours");
    let name = format!("{}.proof", core::Identity::from_secret([6; 32]).peer_id());
    let are_saved =
        || ["tokio", "mio"].iter().all(|it| here.0.path().join(it).join(&name).exists());
    let cheat = fork_among(&first.addr, 2, are_saved);
    for (member, folder) in [(&first, "tokio"), (&second, "mio")] {
        let eviction = member.event("evicted");
        assert_eq!(
            json!([eviction["peer"], eviction["cause"], eviction["doubt_from"]]),
            json!([cheat, "fork", 1])
        );
        assert!(here.run(&format!("channel verify @{folder}/{name}"), 0).starts_with(&cheat));
    }
    let text = fs::read_to_string(here.path(&format!("mio/{name}"))).unwrap();
    fs::write(here.path("changed"), text.replacen('a', "b", 1)).unwrap();
    here.run("channel verify @changed", 1);
}

#[test]
#[ignore = "needs root, iproute2, nftables and tcpdump"]
fn a_capture_of_a_relayed_channel_shows_no_payload_and_no_secret() {
    let (here, lab) = (Folder::new(), Lab::of("tap", &["open", "symmetric", "symmetric"]));
    here.run("channel secret @secret", 0);
    let mut tap = lab.command(0, "tcpdump");
    tap.args([
        "-Z",
        "root",
        "--immediate-mode",
        "-U",
        "-i",
        "eth0",
        "-w",
        &here.path("capture"),
        "udp",
    ]);
    let (mut tap, began) = (Member::spawn(tap), Instant::now());
    let captured = || fs::read(here.path("capture")).unwrap_or_default();
    while captured().is_empty() {
        assert!(began.elapsed() < PATIENCE);
    }
    let _portal = lab.start(0, &["portal"]);
    let args =
        ["join", "lobby", "--portal", "198.18.0.10:4100", "--secret-file", &here.path("secret")];
    let listener = lab.start(1, &args);
    await_status(&listener, "alone");
    let (mut speaker, line) = (lab.start(2, &args), "attack at dawn ".repeat(1000));
    speaker.type_in(format!("{line}\n"));
    assert_eq!(listener.event("message")["text"], line);
    while captured().len() < 2 * line.len() {
        assert!(began.elapsed() < PATIENCE);
    }
    tap.signal(Signal::TERM);
    tap.exit_code();
    let (capture, secret) = (captured(), fs::read(here.path("secret")).unwrap());
    for clear in [&b"at dawn"[..], b"lobby", &secret[..16]] {
        assert!(!capture.windows(clear.len()).any(|part| part == clear));
    }
}
