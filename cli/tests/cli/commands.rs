//! The commands that end by themselves.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::{Value, json};

use crate::process::run;

fn figures(args: &str) -> (i32, Value) {
    let (code, stdout, _) = run(&args.split(' ').collect::<Vec<_>>());
    (code, serde_json::from_str(&stdout).unwrap())
}

#[test]
fn the_demo_keeps_its_promises() {
    for peers in ["2", "12"] {
        let (code, stdout, stderr) = run(&["demo", "--peers", peers]);
        assert_eq!(code, 0, "{stderr}");
        assert!(stdout.contains("every message once and in order"));
    }
}

#[test]
fn keygen_writes_a_private_file_and_never_over_another() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key.pem");
    let (code, peer, _) = run(&["keygen", path.to_str().unwrap()]);
    let key = fs::read_to_string(&path).unwrap();
    assert_eq!((code, path.metadata().unwrap().permissions().mode() & 0o777), (0, 0o600));
    assert_eq!(
        relaygrid_tokio::Identity::from_pem(&key).unwrap().peer_id().to_string(),
        peer.trim()
    );
    assert_eq!(run(&["keygen", path.to_str().unwrap()]).0, 1);
    assert_eq!(fs::read_to_string(&path).unwrap(), key);
}

#[test]
fn a_config_file_saved_on_windows_finds_its_key_beside_it_and_yields_to_flags() {
    let folder = tempfile::tempdir().unwrap();
    let peer = run(&["keygen", folder.path().join("key.pem").to_str().unwrap()]).1;
    let path = folder.path().join("node.toml");
    let text = "\u{feff}key = 'key.pem'\r\njson = true\r\nlisten = '[::1]:1'\r\n[limits]\r\nlog_age_secs = 60\r\n";
    fs::write(&path, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let (code, stdout, _) =
        run(&["join", "lobby", "--listen", "127.0.0.1:0", "--config", path.to_str().unwrap()]);
    let first: Value = serde_json::from_str(stdout.lines().next().unwrap()).unwrap();
    assert_eq!((code, &first["peer"]), (0, &json!(peer.trim())));
    assert!(first["addr"].as_str().unwrap().starts_with("127.0.0.1:"));
}

#[test]
fn sim_prints_its_figures_and_the_same_ones_for_the_same_seed() {
    let (code, report) = figures("sim --peers 12 --seed 5 --json");
    let keys = [
        "peers",
        "delivered_ratio",
        "delivered_twice",
        "out_of_order",
        "payload_copies_per_delivery",
    ];
    assert_eq!((code, json!(keys.map(|key| &report[key]))), (0, json!([12, 1.0, 0, 0, 1.0])));
    assert!(report["mean_hops"].as_f64() > Some(1.0) && report["trace_hash"].is_string());
    assert_eq!(figures("sim --peers 12 --seed 5 --json").1, report);
}

#[test]
fn sim_fails_when_nothing_gets_through() {
    let (code, report) = figures("sim --peers 3 --set network.loss=1 --json");
    assert_eq!((code, &report["delivered_ratio"]), (1, &json!(0.0)));
    let (_, _, stderr) =
        run(&["sim", "--random", "--seed", "7", "--peers", "3", "--set", "network.loss=1"]);
    let replay = stderr.split('`').nth(1).unwrap();
    assert_eq!(run(&replay.split(' ').skip(1).collect::<Vec<_>>()).2, stderr);
}

#[test]
fn bench_delivers_everything_and_prints_its_figures() {
    for flags in ["--nodes 3 --runtime tokio", "--nodes 3 --runtime mio", "--nodes 9 --realtime"] {
        let (code, report) =
            figures(&format!("bench --size 100 --messages 500 --senders 2 {flags}"));
        assert_eq!((code, &report["delivered_ratio"]), (0, &json!(1.0)));
        for key in ["deliveries_per_sec", "cpu_us_per_delivery", "latency_p50_us", "latency_p99_us"]
        {
            assert!(report[key].as_f64() > Some(0.0), "{key}");
        }
    }
}

#[test]
fn completions_know_the_subcommands() {
    let (code, script, _) = run(&["completions", "bash"]);
    assert!(code == 0 && script.contains("create-world") && script.contains("--secret-file"));
}

#[test]
fn sim_runs_a_scenario_file_and_writes_its_report() {
    let folder = tempfile::tempdir().unwrap();
    let [scenario, page] =
        ["a.toml", "a.html"].map(|name| folder.path().join(name).display().to_string());
    fs::write(&scenario, run(&["sim", "--random", "--seed", "3", "--peers", "6", "--print"]).1)
        .unwrap();
    let (code, report) = figures(&format!("sim {scenario} --json --report {page}"));
    assert_eq!((code, report), figures("sim --random --seed 3 --peers 6 --json"));
    assert!(fs::read_to_string(page).unwrap().contains("Every promise was kept"));
}
