//! Has many real members report to a directory's process, on loopback, and prints that process's memory.
//! It needs Linux, and a limit of open files above the number of members.
//!
//! `cargo build --release && cargo run --release -p relaygrid-conformance --example crowd target/release/relaygrid 10000`

use std::{
    collections::BTreeSet,
    error::Error,
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, TcpStream},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use mio::{Events, Interest, Poll, Token};
use relaygrid_mio::{ChannelSpec, Config, Contact, Driver, Setup};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const JOIN_INTERVAL: Duration = Duration::from_millis(12);
/// How long they all stay: over two of their reports.
const STAY: Duration = Duration::from_secs(60);

struct Portal(Child);

impl Drop for Portal {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn get(addr: &str, path: &str) -> Result<String> {
    let (mut stream, mut page) = (TcpStream::connect(addr)?, String::new());
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    Ok(page)
}

fn main() -> Result<()> {
    let mut args = std::env::args().skip(1);
    let (binary, count): (_, usize) =
        (args.next().ok_or("name the binary")?, args.next().ok_or("give a count")?.parse()?);
    let folder = tempfile::tempdir()?;
    let mut command = Command::new(binary);
    command.args([
        "portal",
        "--directory",
        "--json",
        "--listen=127.0.0.1:0",
        "--http=0",
        "--database",
    ]);
    let mut portal =
        Portal(command.arg(folder.path().join("crowd.sqlite")).stdout(Stdio::piped()).spawn()?);
    let mut lines = BufReader::new(portal.0.stdout.take().ok_or("no output")?).lines();
    let mut find = |event: &str, key: &str| {
        let mut objects =
            lines.by_ref().filter_map(|line| line.ok()?.parse::<serde_json::Value>().ok());
        objects
            .find(|object| object["event"] == event)
            .and_then(|object| object[key].as_str().map(String::from))
            .ok_or("the portal ended")
    };
    let (directory, http): (Contact, _) =
        (find("directory", "contact")?.parse()?, find("http", "addr")?);

    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    let (mut members, mut timers) = (Vec::<(Driver, Instant)>::new(), BTreeSet::new());
    let (spec, started) = (ChannelSpec::new("crowd", "lobby").directory(directory), Instant::now());
    let mut last_join = started;
    while last_join.elapsed() < STAY {
        let (number, now) = (members.len(), Instant::now());
        poll.poll(&mut events, Some(Duration::from_millis(1)))?;
        let mut due: Vec<_> = events.iter().map(|event| event.token().0).collect();
        due.extend(timers.range(..(now, 0)).map(|&(_, at)| at));
        if number < count && last_join.elapsed() > JOIN_INTERVAL {
            last_join = now;
            let ip = Ipv4Addr::from_bits(0x7f01_0001 + number as u32);
            // One thread runs them all, which it could not if each pinged six others every two seconds.
            let mut driver =
                Driver::bind(Setup::default().listen((ip, 0).into()).config(Config::low_power()))?;
            poll.registry().register(&mut driver, Token(number), Interest::READABLE)?;
            driver.join(spec.clone())?;
            members.push((driver, now));
            due.push(number);
        }
        for at in due {
            let (driver, deadline) = &mut members[at];
            driver.poll()?;
            while driver.poll_event().is_some() {}
            timers.remove(&(*deadline, at));
            *deadline = Instant::now() + driver.timeout().unwrap_or(STAY);
            timers.insert((*deadline, at));
        }
    }

    get(&http, &format!("/channels/{}", spec.id()))?;
    let links = get(&http, &format!("/api/channels/{}", spec.id()))?.matches("\"ends\"").count();
    get(&http, "/metrics")?
        .lines()
        .filter(|line| line.starts_with("relaygrid_channel_"))
        .for_each(|line| println!("{line}"));
    let status = std::fs::read_to_string(format!("/proc/{}/status", portal.0.id()))?;
    println!(
        "{links} links; {}",
        status.lines().find(|line| line.starts_with("VmHWM")).ok_or("no VmHWM")?
    );
    std::mem::forget(members);
    Ok(())
}
