//! Each mistake gets one line that names its cause.

use std::{fs, net::UdpSocket};

use crate::process::run;

#[track_caller]
fn assert_fails(args: &[&str], cause: &str) {
    let (code, stdout, stderr) = run(args);
    assert_eq!((code, &stdout[..], stderr.lines().count()), (1, "", 1), "{stderr}");
    assert!(stderr.contains(cause), "{stderr}");
}

#[test]
fn a_port_in_use() {
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let addr = taken.local_addr().unwrap().to_string();
    for runtime in ["tokio", "mio"] {
        assert_fails(
            &["join", "lobby", "--listen", &addr, "--runtime", runtime],
            "the port is in use",
        );
    }
}

#[test]
fn an_unknown_host() {
    // The empty label fails in the resolver itself, so no query leaves the machine.
    assert_fails(
        &["join", "lobby", "--portal", "no..host:4100"],
        "cannot resolve \"no..host:4100\"",
    );
}

#[test]
fn a_bad_key_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key.pem");
    let args = ["join", "lobby", "--key", path.to_str().unwrap()];
    assert_fails(&args, "No such file");
    for (content, cause) in [(&b"hello"[..], "BEGIN PRIVATE KEY"), (b"\x80\0\x01", "not text")] {
        fs::write(&path, content).unwrap();
        assert_fails(&args, cause);
    }
}

#[test]
fn a_bad_config_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("node.toml");
    for (content, cause) in [
        ("json = true\nportl = []", "line 2: unknown field `portl`"),
        ("[limits]\nmax_links = 1", "max_links must be from 16"),
        ("degree = 2\nlisten = '127.0.0.1:0'", "the degree must be from 3 to 32"),
    ] {
        fs::write(&path, content).unwrap();
        assert_fails(&["join", "lobby", "--config", path.to_str().unwrap()], cause);
    }
}

#[test]
fn a_wrong_call_exits_with_two() {
    for args in [
        "join",
        "join lobby --degree 2",
        "join lobby --portal localhost:0",
        "join lobby --listen 127.0.0.1:0 --app=",
        "sim --peers 1",
        "bench --nodes 2 --senders 3",
    ] {
        assert_eq!(run(&args.split(' ').collect::<Vec<_>>()).0, 2, "{args}");
    }
}
