//! Scenario files, and faults drawn from seeds.

use relaygrid_sim::Scenario;

#[test]
fn random_faults_end_in_one_channel_with_every_message_accounted_for() {
    for seed in 1..=60 {
        let failures = Scenario::random(seed).run().failures();
        assert!(
            failures.is_empty(),
            "{failures:?}; replay it with `relaygrid sim --random --seed {seed}`"
        );
    }
}

#[test]
fn every_shipped_scenario_passes_with_a_few_peers() {
    let files: Vec<_> =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap().collect();
    assert!(files.len() >= 7);
    for path in files.into_iter().map(|entry| entry.unwrap().path()) {
        let scenario = Scenario::from_toml(&std::fs::read_to_string(&path).unwrap()).unwrap();
        assert_eq!(scenario.set("peers", 12).unwrap().run().failures(), [""; 0], "{path:?}");
    }
}

#[test]
fn the_scenarios_in_which_the_random_mode_found_a_fault_pass() {
    for text in [
        include_str!("../found/early-match.toml"),
        include_str!("../found/late-holder.toml"),
        include_str!("../found/rationed-dial.toml"),
        include_str!("../found/ring-backlog.toml"),
        include_str!("../found/ring-storm.toml"),
        include_str!("../found/spent-loans.toml"),
    ] {
        let failures = Scenario::from_toml(text).unwrap().run().failures();
        assert!(failures.is_empty(), "{failures:?} in\n{text}");
    }
}

#[test]
fn a_mistake_is_refused_with_its_line_and_key() {
    let event = "\n[[event]]\nat = 1\n";
    for (text, expected) in [
        ("peers = 5\npeerz = 5".into(), "line 2, at `peerz`: unknown field"),
        ("[network]\n\nloss = 20".into(), "line 3, at `loss`: 20 is not from 0 to 1"),
        ("degree = 'six'".into(), "line 1, at `degree`: invalid type"),
        ("secs = nan".into(), "line 1, at `secs`: NaN is not from"),
        (format!("{event}do = 'krash'"), "line 4, at `do`: unknown variant `krash`"),
        (format!("{event}do = 'crash'"), "line 2, at `[[event]]`: give either `count` or `share`"),
        (format!("{event}do = 'stall'\ncount = 1"), "line 2, at `[[event]]`: `secs` is missing"),
        (format!("{event}do = 'say'\ncount = 1\nsecs = 1"), "line 2, at `[[event]]`: `say` needs"),
        (
            format!("{event}do = 'flap'\ncount = 1\nsecs = 1"),
            "line 2, at `[[event]]`: `flap` needs",
        ),
        ("[expect]\ngaps = 'few'".into(), "line 2, at `gaps`: give a share from 0 to 1, or"),
        ("version = 3".into(), "line 1, at `version`: 3 is not from 1 to 2"),
    ] {
        let error = Scenario::from_toml(&text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn an_expectation_that_is_missed_is_reported_and_a_name_stays_text() {
    let text = "name = '<script>'\npeers = 8\nexpect.healed_within_secs = 1\nevent = [{ at = 0, do = 'crash', count = 2 }]";
    let report = Scenario::from_toml(text).unwrap().run();
    assert!(matches!(&report.failures()[..], [only] if only.starts_with("healing took")));
    let page = report.to_html();
    assert!(
        page.contains("&lt;script&gt;")
            && page.contains("Failed: healing")
            && !page.contains("<script")
    );
}

#[test]
fn a_channel_that_settles_too_slowly_fails_and_says_what_it_was_waiting_for() {
    let text = "peers = 3\nsecs = 0\nnetwork.kbit_per_sec = 256\n\
        event = [{ at = 0, do = 'say', count = 1, secs = 0, messages = 10, size = 50000 }]";
    let within = |secs: u32| {
        Scenario::from_toml(text).unwrap().set("expect.settled_within_secs", secs).unwrap().run()
    };
    let (late, in_time) = (within(5), within(100));
    assert!(matches!(&late.failures()[..], [only] if only.contains("neither made nor reported")));
    assert_eq!((late.settled, in_time.failures()), (None, vec![]));
    assert!(in_time.settled > Some(std::time::Duration::from_secs(15)));
}
