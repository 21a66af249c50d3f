//! Real processes that are killed, cut off and restarted. With `--nocapture`, they say how long the
//! healing took.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    time::{Duration, Instant},
};

use serde_json::json;

use crate::{
    lab::Lab,
    process::{Member, PATIENCE, run},
};

/// Members, and what they have printed. The last two say something once a second each.
struct Watched {
    members: Vec<Member>,
    neighbours: BTreeMap<String, BTreeSet<String>>,
    /// For each member and origin, the last number delivered.
    heard: BTreeMap<(String, String), u64>,
    said: Option<(u64, Instant)>,
}

impl Watched {
    fn form(count: usize, degree: usize, start: impl Fn(usize, &[&str]) -> Member) -> Self {
        let mut members = Vec::<Member>::new();
        for number in 0..count {
            let (degree, runtime) = (degree.to_string(), ["tokio", "mio"][number % 2]);
            let mut args = vec!["--degree", &degree, "--runtime", runtime];
            args.extend(members.first().into_iter().flat_map(|portal| ["--portal", &portal.addr]));
            members.push(start(number, &args));
        }
        let mut watched =
            Self { members, neighbours: BTreeMap::new(), heard: BTreeMap::new(), said: None };
        watched.until(PATIENCE, |it| it.is_regular(&it.members, degree));
        watched.said = Some((0, Instant::now()));
        watched
    }

    fn is_regular<'a>(&self, members: impl IntoIterator<Item = &'a Member>, degree: usize) -> bool {
        let members: BTreeSet<_> = members.into_iter().map(|member| &member.peer).collect();
        let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(members.first().copied()));
        while let Some(peer) = next.pop() {
            let mutual =
                |it: &String| self.neighbours.get(it).is_some_and(|theirs| theirs.contains(peer));
            match self.neighbours.get(peer) {
                Some(all) if all.len() != degree || !all.iter().all(mutual) => return false,
                Some(all) => next.extend(reached.insert(peer).then_some(all).into_iter().flatten()),
                None => return false,
            }
        }
        reached == members
    }

    fn until(&mut self, limit: Duration, condition: impl Fn(&Self) -> bool) -> Duration {
        let started = Instant::now();
        while !condition(self) {
            assert!(started.elapsed() < limit, "{:#?}", self.neighbours);
            if let Some((count, at)) = self.said.as_mut().filter(|(_, at)| *at <= Instant::now()) {
                self.members.iter_mut().rev().take(2).for_each(|talker| talker.type_in("tick\n"));
                (*count, *at) = (*count + 1, Instant::now() + Duration::from_secs(1));
            }
            // Waiting a moment on each in turn keeps this from taking a core from them.
            for member in &self.members {
                for event in member.so_far() {
                    assert_ne!(event["event"], "gap");
                    if event["event"] == "neighbours" {
                        self.neighbours.insert(
                            member.peer.clone(),
                            serde_json::from_value(event["peers"].clone()).unwrap(),
                        );
                    } else if let (Some(origin), Some(seq)) =
                        (event["origin"].as_str(), event["seq"].as_u64())
                    {
                        assert_eq!(
                            self.heard
                                .insert((member.peer.clone(), origin.into()), seq)
                                .unwrap_or(0),
                            seq - 1
                        );
                    }
                }
            }
        }
        started.elapsed()
    }

    fn assert_everyone_heard_everything(&mut self) {
        let (count, _) = self.said.take().unwrap();
        self.until(PATIENCE, |it| {
            let pairs = it.members.iter().flat_map(|a| {
                it.members.iter().rev().take(2).map(move |b| (a.peer.clone(), b.peer.clone()))
            });
            pairs.filter(|(a, b)| a != b).all(|pair| it.heard.get(&pair) == Some(&count))
        });
    }
}

#[test]
fn forty_processes_heal_when_half_are_killed_and_miss_nothing() {
    for degree in [4, 6] {
        let mut channel = Watched::form(40, degree, |_, args| Member::join(args));
        channel.members.drain(..20);
        let took = channel.until(PATIENCE, |it| it.is_regular(&it.members, degree));
        println!("degree {degree}: regular after {took:.1?}");
        channel.assert_everyone_heard_everything();
    }
}

/// `PARTITION_SECS` keeps the halves apart for at least so long.
#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn halves_that_are_cut_apart_in_the_lab_merge_and_catch_up() {
    let least =
        Duration::from_secs(std::env::var("PARTITION_SECS").map_or(0, |it| it.parse().unwrap()));
    let degree = std::env::var("DEGREE").map_or(4, |it| it.parse().unwrap());
    let lab = Lab::up("cut", 16);
    let mut channel = Watched::form(16, degree, |host, args| lab.join(host, args));
    // One of the two that talk is on each side.
    lab.run("cut", &["0", "2", "4", "6", "8", "10", "12", "14"]);
    let cut = Instant::now();
    let is_split = |it: &Watched| {
        [0, 1]
            .into_iter()
            .all(|side| it.is_regular(it.members.iter().skip(side).step_by(2), degree))
    };
    channel.until(least + PATIENCE, |it| is_split(it) && cut.elapsed() > least);
    lab.run("heal", &[]);
    let took = channel.until(PATIENCE, |it| it.is_regular(&it.members, degree));
    println!(
        "degree {degree}: apart for {:.0?}, and regular {took:.1?} later",
        cut.elapsed() - took
    );
    channel.assert_everyone_heard_everything();
}

#[test]
fn a_peers_file_brings_a_process_back_without_its_portal() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("peers").display().to_string();
    let portal = Member::join(&[]);
    let stayer = Member::join(&["--portal", &portal.addr]);
    stayer.event("neighbours");
    let mut first = Member::join(&["--portal", &portal.addr, "--peers-file", &file]);
    while first.event("neighbours")["peers"].as_array().unwrap().len() < 2 {}
    first.end_input();
    assert_eq!(first.exit_code(), 0);
    drop(portal);
    let saved = fs::read_to_string(&file).unwrap();
    assert!(
        saved.starts_with("relaygrid-peers 1 ")
            && saved.contains(&format!("{}@{}\n", stayer.peer, stayer.addr))
    );

    fs::write(&file, format!("\u{feff}{}", saved.replace('\n', " \r\n"))).unwrap();
    let mut second = Member::join(&["--peers-file", &file]);
    second.type_in("back\n");
    assert_eq!(stayer.event("message")["text"], "back");
    let (code, _, stderr) =
        run(&["join", "another", "--listen", "127.0.0.1:0", "--peers-file", &file]);
    assert_eq!(json!([code, stderr.contains("another channel")]), json!([1, true]));
}
