//! `portal` and `name`.

use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::process::{BINARY, Member, run};

/// Starts a command on loopback, and waits for the event that says it is ready.
pub fn start(args: &[&str], ready: &str) -> (Member, Value) {
    let mut command = Command::new(BINARY);
    command.args(args);
    let member = Member::listen(command, "127.0.0.1:0");
    let event = member.event(ready);
    (member, event)
}

pub fn publish(name: &str, portal: &Member, more: &[&str]) -> Member {
    start(&[&["name", "publish", name, "--portal", &portal.addr], more].concat(), "published").0
}

fn resolve(name: &str, portal: &Member, more: &[&str]) -> (i32, String, String) {
    run(&[&["name", "resolve", name, "--listen", "127.0.0.1:0", "--portal", &portal.addr], more]
        .concat())
}

fn line(holder: &Member) -> String {
    format!("{} {}\n", holder.peer, holder.addr)
}

#[test]
fn forty_processes_resolve_each_other() {
    let mut nodes = Vec::from([start(&["name", "publish", "node-0"], "published").0]);
    for n in 1..40 {
        let runtime = ["--runtime", ["tokio", "mio"][n % 2]];
        nodes.push(publish(&format!("node-{n}"), &nodes[n / 2], &runtime));
    }
    for (n, holder) in nodes.iter().enumerate() {
        for step in [1, 7, 20] {
            let (_, found, why) = resolve(&format!("NODE-{n}"), &nodes[(n + step) % 40], &[]);
            assert_eq!(found, line(holder), "{why}");
        }
        assert_eq!(resolve(&holder.peer, &nodes[39 - n], &[]).1, line(holder));
    }
}

#[test]
fn a_name_has_all_its_holders_until_they_are_stopped() {
    let (portal, _) = start(&["portal"], "ready");
    let mut holders = [(); 3].map(|()| publish("shared", &portal, &[]));
    let (code, found, _) = resolve("shared", &portal, &["--all"]);
    assert_eq!((code, found.lines().count()), (0, 3));
    assert!(holders.iter().all(|holder| found.contains(&line(holder))), "{found}");
    for holder in &mut holders {
        holder.signal(Signal::TERM);
        assert_eq!(holder.exit_code(), 0);
    }
    let (code, found, why) = resolve("shared", &portal, &[]);
    assert!(code == 1 && found.is_empty() && why.contains("nobody has"), "{why}");
    portal.signal(Signal::TERM);
    assert_eq!(portal.event("dropped")["forged"], 0);
}

#[test]
fn a_user_publishes_with_the_voucher_of_an_authority() {
    let folder = tempfile::tempdir().unwrap();
    let [(authority, authority_key), (user, user_key)] = ["authority", "user"].map(|file| {
        let path = folder.path().join(file).to_str().unwrap().to_owned();
        (run(&["keygen", &path]).1.trim().to_owned(), path)
    });
    let (name, (portal, _)) =
        (format!("user:{authority}:a@example.org"), start(&["portal"], "ready"));
    assert_eq!(run(&["name", "vouch", &name, &user, "--key", &user_key]).0, 1);
    let (_, voucher, _) = run(&["name", "vouch", &name, &user, "--key", &authority_key]);
    let (code, _, why) =
        run(&["name", "publish", &name, "--voucher", voucher.trim(), "--listen", "127.0.0.1:0"]);
    assert!(code == 1 && why.contains("voucher"), "{why}");
    let holder = publish(&name, &portal, &["--voucher", voucher.trim(), "--key", &user_key]);
    assert_eq!(resolve(&name, &portal, &[]).1, line(&holder));
}

#[test]
fn a_bad_name_is_a_wrong_call() {
    for (name, cause) in
        [("", "empty"), (&"x".repeat(64), "63"), ("a b", "' '"), ("group:x", "peer id")]
    {
        let (code, _, why) = run(&["name", "publish", name]);
        assert!(code == 2 && why.contains(cause), "{why}");
    }
}

#[test]
fn members_meet_through_a_portal_that_one_of_them_got_from_dns() {
    let (portal, dns) = start(&["portal", "--dns", "127.0.0.1:0"], "dns");
    let first = Member::join(&["--portal", &portal.addr]);
    let mut second = Member::join(&["--dns-seed", dns["addr"].as_str().unwrap()]);
    second.type_in("hello\n");
    assert_eq!(first.event("message")["text"], "hello");
}
