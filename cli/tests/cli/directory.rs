//! `relaygrid portal --directory`, `relaygrid directory`, and the page's JSON and metrics.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    time::Instant,
};

use serde_json::{Value, json};

use crate::{folder::*, process::*};

pub struct Portal {
    pub process: Member,
    pub contact: String,
    pub url: String,
}

impl Portal {
    /// With the keys `@directory` and `@operator`, which it makes if need be.
    pub fn start(here: &Folder, listen: &str) -> Self {
        if !fs::exists(here.path("operator")).unwrap() {
            here.run("keygen @directory", 0);
            fs::write(here.path("operator.id"), here.run("keygen @operator", 0)).unwrap();
        }
        let (operator, mut command) =
            (fs::read_to_string(here.path("operator.id")).unwrap(), Command::new(BINARY));
        command.args(here.args(&format!(
            "portal --directory --key @directory --database @db --operator {operator} --http 0"
        )));
        let process = Member::listen(command, listen);
        let [contact, addr] = [("directory", "contact"), ("http", "addr")]
            .map(|(event, key)| process.event(event)[key].as_str().unwrap().to_owned());
        assert!(addr.starts_with("127.0.0.1:"));
        Self { process, contact, url: format!("http://{addr}") }
    }

    /// Runs `relaygrid directory` as the operator.
    #[track_caller]
    pub fn order(&self, here: &Folder, line: &str) -> String {
        here.run(&format!("directory {line} --key @operator {}", self.flags()), 0)
    }

    pub fn flags(&self) -> String {
        format!("--listen 127.0.0.1:0 --directory {}", self.contact)
    }

    /// Starts a command with these arguments, which may have spaces.
    pub fn member(&self, args: &[&str]) -> Member {
        let mut command = Command::new(BINARY);
        command.args(args).args(["--directory", &self.contact]);
        Member::listen(command, "127.0.0.1:0")
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        let mut response = agent().get(format!("{}{path}", self.url)).call().unwrap();
        (
            response.status().as_u16(),
            String::from_utf8_lossy(&response.body_mut().read_to_vec().unwrap()).into(),
        )
    }

    /// Asks for JSON until `test` holds of it.
    #[track_caller]
    pub fn until(&self, path: &str, test: impl Fn(&Value) -> bool) -> Value {
        let started = Instant::now();
        loop {
            let value = serde_json::from_str(&self.get(path).1).unwrap_or_default();
            if test(&value) {
                return value;
            }
            assert!(started.elapsed() < PATIENCE, "{value}");
            self.process.so_far().for_each(drop);
        }
    }
}

pub fn agent() -> ureq::Agent {
    ureq::Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(PATIENCE))
        .build()
        .into()
}

/// Runs a command that the page offers, through a shell.
pub fn run_offered(command: &Value, folder: &Folder) -> Member {
    let line = command.as_str().unwrap().replacen(
        "--directory",
        "--json --listen 127.0.0.1:0 --directory",
        1,
    );
    let mut shell = Command::new("sh");
    shell.current_dir(folder.0.path()).arg("-c").arg(line.replacen(
        "relaygrid",
        &format!("exec '{BINARY}'"),
        1,
    ));
    Member::spawn(shell)
}

#[test]
fn members_meet_by_the_command_that_the_page_offers_and_obey_the_operator() {
    let here = Folder::new();
    let portal = Portal::start(&here, "127.0.0.1:0");
    let host = portal.member(&[
        "join",
        "it's $(touch pwned)",
        "--app",
        "arena",
        "--degree",
        "5",
        "--runtime",
        "mio",
    ]);
    assert_eq!(host.event("directory")["news"], "listed");
    assert_eq!(portal.order(&here, "worlds"), "1 channels, 1 members: arena");
    let channel = portal.until("/api", |it| it["worlds"][0]["channels"][0]["degree"] == 5)["worlds"][0]["channels"][0].clone();
    let (mut guest, id) =
        (run_offered(&channel["command"], &here), channel["id"].as_str().unwrap());
    let peer = guest.event("listening")["peer"].as_str().unwrap().to_owned();
    guest.type_in("found you\n");
    assert_eq!(host.event("message")["text"], "found you");
    portal.until(&format!("/api/channels/{id}"), |it| {
        it["links"] == json!([{"ends": [0, 1], "relayed": false}])
    });
    assert!(
        portal.get("/metrics").1.contains(&format!("relaygrid_channel_members{{id=\"{id}\"}} 2\n"))
    );

    assert!(
        here.run(&format!("directory expel id:{id} {peer} {}", portal.flags()), 1)
            .contains("operators")
    );
    portal.order(&here, &format!("degree id:{id} 4"));
    assert_eq!(
        host.event("directory"),
        json!({"event": "directory", "news": "ordered", "degree": 4, "redundancy_lists": true})
    );
    portal.order(&here, &format!("expel id:{id} {peer}"));
    assert_eq!(
        (host.event("evicted")["cause"].as_str(), guest.exit_code()),
        (Some("directory"), 1)
    );
    portal.until(&format!("/api/channels/{id}"), |it| it["evictions"][0]["peer"] == *peer);

    portal.order(&here, "create-world arena --restricted");
    portal.until("/api", |it| it["worlds"] == json!([]));
    assert_eq!(portal.get(&format!("/channels/{id}")).0, 404);
    assert!(!portal.get("/metrics").1.contains(id) && !fs::exists(here.path("pwned")).unwrap());
}

#[test]
fn a_topic_is_listed_by_a_monitor_and_its_command_is_safe_in_a_shell() {
    let here = Folder::new();
    let (portal, topic) = (Portal::start(&here, "127.0.0.1:0"), "sport/it's $(touch pwned); <b>");
    here.run(&format!("feed create news @feed --operator @operator --channel sport --channel weather --presence 60 --directory {}", portal.contact), 0);
    let monitor = here.start("feed monitor @feed");
    (0..3).for_each(|_| _ = monitor.event("posted"));
    let mut producer = portal.member(&[
        "feed",
        "publish",
        &here.path("feed"),
        topic,
        "--key",
        &here.path("operator"),
    ]);
    producer.type_in("kick-off\n");
    let topics = portal.until("/api", |it| it["feeds"][0]["topics"][2]["topic"] == topic)["feeds"]
        [0]["topics"]
        .clone();
    assert_eq!(
        Vec::from_iter(topics.as_array().unwrap().iter().map(|it| &it["depth"])),
        [0, 1, 2, 1]
    );

    let subscriber = run_offered(&topics[2]["command"], &here);
    await_status(&subscriber, "fully-connected");
    producer.type_in("goal\n");
    assert_eq!(subscriber.event("item")["topic"], topic);
    assert!(!fs::exists(here.path("pwned")).unwrap());
}

#[test]
fn whatever_was_acknowledged_is_there_after_kill_9_and_members_report_again() {
    let here = Folder::new();
    let portal = Portal::start(&here, "127.0.0.1:0");
    fs::write(here.path("picture"), [&b"GIF89a"[..], &[b'x'; 100_000]].concat()).unwrap();
    let member = portal.member(&["join", "lobby"]);
    let seller =
        portal.member(&["auction", "sell", "market", "sword", "--picture", &here.path("picture")]);
    let mut waited = vec!["picture", "auction"];
    while !waited.is_empty() {
        let posted = seller.event("posted");
        waited.retain(|it| !posted["listing"].as_str().unwrap().starts_with(it));
    }
    assert!(
        here.run("portal --directory --database @db --listen 127.0.0.1:0", 1)
            .contains("another program has it open")
    );
    drop(seller);
    portal.order(&here, "create-world hidden --restricted");
    portal.order(&here, "create den --app hidden");
    let addr = portal.process.addr.clone();
    drop(portal);

    let portal = Portal::start(&here, &addr);
    let auction = portal.until("/api", |_| true)["auctions"][0].clone();
    assert_eq!(
        (&auction["item"], portal.get(auction["picture"].as_str().unwrap()).1.len()),
        (&json!("sword"), 100_006)
    );
    assert_eq!((&auction["state"], &auction["command"]), (&json!("unwatched"), &Value::Null));
    assert!(
        here.run(&format!("join id:{} {}", "a".repeat(31), portal.flags()), 2)
            .contains("32 hexadecimal")
    );
    assert!(portal.order(&here, "channels hidden").ends_with(" 0 members: den"));
    assert!(
        here.run(&format!("directory channels hidden {}", portal.flags()), 1)
            .contains("no such world")
    );
    portal.until("/api", |it| it["worlds"][0]["channels"][0]["name"] == "lobby");
    drop(member);
}

#[test]
fn a_database_of_another_version_or_program_is_refused_and_left_as_it_is() {
    let here = Folder::new();
    drop(Portal::start(&here, "127.0.0.1:0"));
    let ours = fs::read(here.path("db")).unwrap();
    // SQLite's header has the user's version at byte 60, and the application's id at 68.
    for (at, expected) in
        [(63, "schema is version 9"), (71, "another program"), (0, "not a database")]
    {
        let mut changed = ours.clone();
        changed[at] = 9;
        fs::write(here.path("db"), &changed).unwrap();
        assert!(
            here.run("portal --directory --database @db --listen 127.0.0.1:0", 1)
                .contains(expected)
        );
        assert!(fs::read(here.path("db")).unwrap() == changed);
    }
}

#[test]
fn the_page_only_reads_and_refuses_what_is_too_large_or_too_frequent() {
    let here = Folder::new();
    let portal = Portal::start(&here, "127.0.0.1:0");
    assert_eq!(agent().post(&portal.url).send("x").unwrap().status(), 405);
    let mut stream = TcpStream::connect(portal.url.trim_start_matches("http://")).unwrap();
    stream
        .write_all(format!("GET / HTTP/1.1\r\nx: {}", "y".repeat((16 << 10) - 19)).as_bytes())
        .unwrap();
    let mut answer = [0; 12];
    stream.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 431");
    assert!((0..100_000).any(|_| portal.get("/page.css").0 == 429));
}
