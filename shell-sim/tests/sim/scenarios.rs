//! Scenario files, and faults drawn from seeds.

use relaygrid_sim::Scenario;

#[test]
fn random_faults_end_in_one_channel_with_every_message_accounted_for() {
    // The last few bring a member back among neighbours that never had what it missed.
    for seed in (1..=24).chain([913, 1779, 1956]) {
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
