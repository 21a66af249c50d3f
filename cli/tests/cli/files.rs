//! `relaygrid file`.

use std::{fs, path::Path, process::Command};

use rand::{Rng, SeedableRng};
use rustix::process::Signal;

use crate::{folder::*, lab::Lab, process::*};

fn write_random(path: &str, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    rand_chacha::ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

fn names(folder: impl AsRef<Path>) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|it| it.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn empty_and_non_ascii_files_arrive_replace_nothing_and_outlive_their_publisher() {
    let here = Folder::new();
    let mut keeper = here.start("file receive share @kept --runtime mio");
    fs::write(here.path("kept/日本語.txt"), "mine").unwrap();
    for (name, content) in [("日本語.txt", "theirs"), ("empty", ""), (".profile", "hidden")] {
        fs::write(here.path(name), content).unwrap();
        here.run(
            &format!(
                "file send share @{name} --wait-for 1 --listen 127.0.0.1:0 --portal {}",
                keeper.addr
            ),
            0,
        );
        assert_eq!(
            fs::read_to_string(keeper.event("saved")["path"].as_str().unwrap()).unwrap(),
            content
        );
    }
    assert_eq!(names(here.path("kept")), ["_profile", "empty", "日本語 (2).txt", "日本語.txt"]);
    assert_eq!(fs::read_to_string(here.path("kept/日本語.txt")).unwrap(), "mine");
    for _ in 0..2 {
        here.run(
            &format!(
                "file receive share @late --count 3 --listen 127.0.0.1:0 --portal {}",
                keeper.addr
            ),
            0,
        );
        assert_eq!(names(here.path("late")), ["_profile", "empty", "日本語.txt"]);
    }

    fs::write(here.path("kept/_profile"), "").unwrap();
    let next = here.start(&format!("file receive share @next --portal {}", keeper.addr));
    (0..2).for_each(|_| _ = next.event("saved"));
    keeper.signal(Signal::TERM);
    assert_eq!(keeper.exit_code(), 0, "a saved file is its user's to edit");
}

#[test]
fn a_receiver_that_is_killed_halfway_resumes() {
    let here = Folder::new();
    let content = write_random(&here.path("film"), 64 << 20);
    let receiver = here.start("file receive share @in");
    let mut sender =
        here.start(&format!("file send share @film --wait-for 1 --portal {}", receiver.addr));
    // The sender is only a window ahead, so stopping it holds the file back.
    while receiver.event("progress")["done"].as_u64() < Some(16 << 20) {}
    sender.signal(Signal::STOP);
    drop(receiver);
    sender.signal(Signal::CONT);
    assert!(matches!(&names(here.path("in"))[..], [name] if name.ends_with(".part")));
    let mut receiver =
        here.start(&format!("file receive share @in --count 1 --portal {}", sender.addr));
    assert_eq!([receiver.exit_code(), sender.exit_code()], [0, 0]);
    assert!(
        names(here.path("in")) == ["film"] && fs::read(here.path("in/film")).unwrap() == content
    );
}

#[test]
fn a_file_over_the_limit_and_mistakes_are_named() {
    let here = Folder::new();
    write_random(&here.path("large"), 1025);
    let sender = here.start("file send share @large");
    let mut receiver =
        here.start(&format!("file receive share @in --max-size 1K --portal {}", sender.addr));
    assert_eq!(receiver.event("failed")["error"], "its 1025 bytes are over the limit of 1024");
    receiver.signal(Signal::TERM);
    assert_eq!((receiver.exit_code(), names(here.path("in"))), (1, vec![]));
    assert!(here.run("file send share @in", 1).contains("not a regular file"));
    assert!(here.run("file receive share @large", 1).contains("cannot write in"));
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_is_named_and_no_file_appears() {
    let here = Folder::new();
    write_random(&here.path("large"), 2 << 20);
    let sender = here.start("file send share @large");
    fs::create_dir(here.path("in")).unwrap();
    let script = r#"mount -t tmpfs -o size=1m none "$1" && "$0" file receive share "$1" --listen 127.0.0.1:0 --portal "$2"; echo $?; ls "$1""#;
    let output = Command::new("unshare")
        .args(["-m", "sh", "-c", script, BINARY, &here.path("in"), &sender.addr])
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"1\n");
    assert!(String::from_utf8(output.stderr).unwrap().contains("No space left on device"));
}

#[test]
#[ignore = "needs root"]
fn a_file_reaches_six_hosts_behind_routers_at_two_percent_loss() {
    let (here, kinds) = (
        Folder::new(),
        [
            "open",
            "open",
            "full-cone",
            "restricted",
            "port-restricted",
            "port-restricted",
            "symmetric",
        ],
    );
    let (lab, content) = (Lab::of("f", &kinds), write_random(&here.path("map"), 64 << 20));
    lab.run("loss", &["2"]);
    let started = std::time::Instant::now();
    let mut sender = lab.start(0, &["file", "send", "share", &here.path("map"), "--wait-for", "6"]);
    let receive = |host: usize| {
        lab.start(
            host,
            &[
                "file",
                "receive",
                "share",
                &here.path(&host.to_string()),
                "--portal",
                "198.18.0.10:4100",
            ],
        )
    };
    let _receivers: Vec<_> = (1..=6).map(receive).collect();
    assert_eq!(sender.exit_code(), 0);
    println!("six hosts held it after {:.1?}", started.elapsed());
    assert!((1..=6).all(|host| fs::read(here.path(&format!("{host}/map"))).unwrap() == content));
}
