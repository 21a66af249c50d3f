//! Real processes behind real NATs, and against coturn.

use std::{
    collections::BTreeSet,
    net::UdpSocket,
    process::{Command, Stdio},
    time::Instant,
};

use serde_json::{Value, json};

use crate::{lab::Lab, process::*};

const KINDS: [&str; 5] = ["open", "full-cone", "restricted", "port-restricted", "symmetric"];
const ONE: [&str; 2] = ["--portal", "198.18.0.10:4100"];
const BOTH: [&str; 4] = ["--portal", "198.18.0.10:4100", "--portal", "198.18.0.11:4100"];

fn ids(event: &Value) -> BTreeSet<String> {
    event["peers"].as_array().unwrap().iter().map(|it| it.as_str().unwrap().into()).collect()
}

/// A member, and the last that it has printed of each kind.
struct Player {
    member: Member,
    kind: Value,
    neighbours: BTreeSet<String>,
    relayed: BTreeSet<String>,
    heard: Vec<String>,
}

struct Game {
    // Dropped before the lab is.
    players: Vec<Player>,
    portals: Vec<Member>,
    lab: Lab,
}

impl Game {
    /// The first hosts are portals, and each other one joins on one shell or the other.
    fn start(name: &str, portals: usize, kinds: &[&str], degree: &str) -> Self {
        let lab = Lab::of(name, &[&vec!["open"; portals], kinds].concat());
        let portal = |host| {
            let portal = lab.start(
                host,
                &[&["portal", "--runtime", ["tokio", "mio"][host]], &ONE[..2 * host]].concat(),
            );
            portal.event("ready");
            portal
        };
        let mut game =
            Self { portals: (0..portals).map(portal).collect(), players: Vec::new(), lab };
        for at in 0..kinds.len() {
            let args = ["join", "lobby", "--degree", degree, "--runtime", ["tokio", "mio"][at % 2]];
            let member = game.lab.start(portals + at, &[&args, &BOTH[..2 * portals]].concat());
            while at == 0 && member.event("status")["status"] != "alone" {}
            let (kind, neighbours, relayed, heard) = Default::default();
            game.players.push(Player { member, kind, neighbours, relayed, heard });
        }
        game
    }

    #[track_caller]
    fn until(&mut self, what: &str, test: impl Fn(&[Player]) -> bool) {
        let began = Instant::now();
        while !test(&self.players) {
            assert!(began.elapsed() < PATIENCE, "waited in vain for {what}");
            for player in &mut self.players {
                for event in player.member.so_far() {
                    match event["event"].as_str().unwrap() {
                        "nat" => player.kind = event["kind"].clone(),
                        "neighbours" => player.neighbours = ids(&event),
                        "relayed" => player.relayed = ids(&event),
                        "message" => player.heard.push(event["text"].as_str().unwrap().into()),
                        kind => assert_ne!(kind, "gap"),
                    }
                }
            }
        }
    }

    fn until_regular(&mut self, degree: usize) {
        self.until("a regular channel", |all| {
            all.iter().all(|one| {
                let mutual = all.iter().filter(|it| {
                    it.neighbours.contains(&one.member.peer)
                        && one.neighbours.contains(&it.member.peer)
                });
                mutual.count() == degree && one.neighbours.len() == degree
            })
        });
    }

    fn everyone_hears_everyone(&mut self) {
        for (at, player) in self.players.iter_mut().enumerate() {
            player.heard.clear();
            player.member.type_in(format!("{at:02}\n"));
        }
        self.until("the messages", |all| all.iter().all(|it| it.heard.len() + 1 >= all.len()));
        let count = self.players.len();
        for (at, player) in self.players.iter_mut().enumerate() {
            player.heard.sort();
            assert!(
                (0..count)
                    .filter(|&it| it != at)
                    .map(|it| format!("{it:02}"))
                    .eq(player.heard.clone())
            );
        }
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn two_hosts_of_each_kind_report_it_and_form_one_regular_channel() {
    let kinds = KINDS.repeat(2);
    let mut game = Game::start("kinds", 2, &kinds, "6");
    game.until("the kinds", |all| all.iter().zip(&kinds).all(|(it, kind)| it.kind == *kind));
    game.until_regular(6);
    game.everyone_hears_everyone();
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn thirteen_pairs_end_up_direct_and_two_work_by_relay() {
    let kinds = KINDS.repeat(2);
    let mut game = Game::start("pairs", 2, &kinds, "9");
    game.until_regular(9);
    game.until("the punching", |all| {
        (0..10).all(|one| {
            let is_hopeless = |&other: &usize| other != one && one % 5 + other % 5 >= 7;
            all[one].relayed
                == (0..10).filter(is_hopeless).map(|it| all[it].member.peer.clone()).collect()
        })
    });
    game.everyone_hears_everyone();
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn one_portal_is_enough_for_members_and_names_that_are_all_behind_nats() {
    let mut game = Game::start("one", 1, &KINDS[1..].repeat(2), "4");
    game.until("the kinds", |all| all.iter().all(|it| it.kind == "unknown"));
    game.until_regular(4);
    game.everyone_hears_everyone();

    game.players.clear();
    let holder = game.lab.start(4, &[&["name", "publish", "alice"], &ONE[..]].concat());
    holder.event("published");
    let found =
        game.lab.start(8, &[&["name", "resolve", "alice"], &ONE[..]].concat()).event("resolved");
    assert_eq!(found["peer"], holder.peer);
    assert!(found["addrs"][0].as_str().unwrap().starts_with("198.18.0.14:"));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_relayed_link_outlives_either_of_its_relays() {
    for gone in 0..2 {
        let mut game = Game::start("relay", 2, &["symmetric"; 2], "4");
        game.until("the link", |all| {
            all.iter().all(|it| it.kind == "symmetric" && it.relayed.len() == 1)
        });
        game.portals.remove(gone);
        for at in 0..2 {
            game.players[at].member.type_in("still here\n");
            let next =
                game.players[1 - at].member.events().find(|it| it["event"] != "nat").unwrap();
            assert_eq!(next["text"], "still here");
        }
    }
}

#[test]
#[ignore = "needs root, iproute2, nftables and coturn"]
fn our_client_and_coturns_agree_on_every_kind_with_coturns_server() {
    let (lab, folder) =
        (Lab::of("coturn", &[&["open"], &KINDS[..]].concat()), tempfile::tempdir().unwrap());
    assert!(
        lab.command(0, "ip")
            .args(["addr", "add", "198.18.0.9/24", "dev", "eth0"])
            .status()
            .unwrap()
            .success()
    );
    let mut server = lab.command(0, "turnserver");
    server.args([
        "-n",
        "-S",
        "--no-cli",
        "--no-tls",
        "--no-dtls",
        "--no-tcp",
        "-l",
        "stdout",
        "-L",
        "198.18.0.10",
        "-L",
        "198.18.0.9",
    ]);
    server
        .arg("--pidfile")
        .arg(folder.path().join("pid"))
        .arg("--db")
        .arg(folder.path().join("db"));
    let _server = Member::spawn(server);
    let listening =
        || String::from_utf8(lab.command(0, "ss").arg("-Hlun").output().unwrap().stdout).unwrap();
    let began = Instant::now();
    while !["10:3478", "10:3479", ".9:3478", ".9:3479"].iter().all(|it| listening().contains(it)) {
        assert!(began.elapsed() < PATIENCE);
    }
    let check = |host: usize, kind| {
        let ours = lab.start(host, &["doctor", "--stun", "198.18.0.10"]).event("nat");
        assert_eq!(ours["kind"], kind);
        assert!(
            ours["outside"][0].as_str().unwrap().starts_with(&format!("198.18.0.{}:", 10 + host))
        );
        let theirs = lab
            .command(host, "turnutils_natdiscovery")
            .args(["-m", "-f", "198.18.0.10"])
            .output()
            .unwrap();
        let theirs = String::from_utf8(theirs.stdout).unwrap().to_lowercase().replace(' ', "-");
        assert!(
            theirs.contains(&format!("with-{}-filtering", ours["filtering"].as_str().unwrap())),
            "{theirs}"
        );
        let is_fixed = theirs.contains("endpoint-independent-mapping");
        assert_eq!(is_fixed, ours["mapping"] == "endpoint-independent", "{theirs}");
    };
    std::thread::scope(|scope| {
        (1..).zip(KINDS).for_each(|(host, kind)| _ = scope.spawn(move || check(host, kind)))
    });
}

#[test]
#[ignore = "needs root, iproute2, nftables and coturn"]
fn coturns_client_gets_its_address_from_our_portal() {
    let lab = Lab::of("stun", &["open", "port-restricted"]);
    let _portal = lab.start(0, &["portal"]);
    let mut client = lab.command(1, "timeout");
    let output = client
        .args([
            "60",
            "turnutils_natdiscovery",
            "-m",
            "-p",
            "4100",
            "-L",
            "192.168.1.2",
            "-l",
            "5555",
            "198.18.0.10",
        ])
        .output()
        .unwrap();
    assert!(String::from_utf8(output.stdout).unwrap().contains("reflexive addr: 198.18.0.11:5555"));
    let output = lab
        .command(1, "timeout")
        .args(["60", "turnutils_stunclient", "-p", "4100", "198.18.0.10"])
        .output()
        .unwrap();
    assert!(String::from_utf8(output.stdout).unwrap().contains("reflexive addr: 198.18.0.11:"));
}

/// Linux gives loopback a whole network, which makes two hosts of one machine.
#[cfg(target_os = "linux")]
#[test]
fn doctor_says_open_with_two_helpers_and_unknown_with_one_on_either_shell() {
    let portals = [("127.0.0.2:0", "tokio"), ("127.0.0.3:0", "mio")].map(|(addr, runtime)| {
        let mut command = Command::new(BINARY);
        command.args(["portal", "--runtime", runtime]);
        Member::listen(command, addr)
    });
    let doctor = |more: &[&str]| {
        run(&[&["doctor", "--listen", "127.0.0.1:0", "--portal", &portals[0].addr], more].concat())
    };
    for runtime in ["tokio", "mio"] {
        let (code, stdout, _) = doctor(&["--runtime", runtime, "--portal", &portals[1].addr]);
        assert!(
            code == 0 && stdout.starts_with("NAT        open\n") && stdout.contains("good host"),
            "{stdout}"
        );
    }
    let (code, stdout, _) = doctor(&["--json"]);
    let lines: Vec<Value> = stdout.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!(
        json!([code, lines[1]["kind"], lines[1]["outside"]]),
        json!([0, "unknown", [lines[0]["addr"]]])
    );
}

#[test]
fn doctor_fails_when_nobody_answers_and_is_a_wrong_call_with_nobody_to_ask() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (code, _, stderr) = run(&[
        "doctor",
        "--listen",
        "127.0.0.1:0",
        "--stun",
        &silent.local_addr().unwrap().to_string(),
    ]);
    assert!(code == 1 && stderr.contains("no helper answered"), "{stderr}");
    let status = Command::new(BINARY).arg("doctor").stderr(Stdio::null()).status().unwrap();
    assert_eq!(status.code(), Some(2));
}
