//! `relaygrid feed`.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::folder::*;

#[test]
fn subscribers_with_passes_get_exactly_their_topics_and_are_metered() {
    for layout in
        ["--channel /", "--channel sport/football --channel sport/tennis --channel weather"]
    {
        let here = Folder::new();

        let [_, producer, fan, farmer] = ["operator", "producer", "fan", "farmer"]
            .map(|it| here.run(&format!("keygen @{it}"), 0));
        let terms = format!("{layout} --producer {producer} --passes --presence 1");
        here.run(&format!("feed create news @feed --operator @operator {terms}"), 0);
        assert!(here.run("feed subscribe @feed sport", 1).contains("no valid invitation"));
        let mut meter = here.start("feed meter @feed @ledger --key @operator");
        let there = format!("--portal {}", meter.addr);
        let subscribe = |name: &str, peer: &str, rest: &str| {
            let pass =
                here.run(&format!("feed pass @feed {peer} --operator @operator --days 0.5"), 0);
            fs::write(here.path(&format!("{name}.feed")), pass.replace('\n', "\r\n")).unwrap();
            here.start(&format!("feed subscribe @{name}.feed --key @{name} {rest} {there}"))
        };
        let mut readers = [
            subscribe("fan", &fan, "sport --count 2"),
            subscribe("farmer", &farmer, "weather --count 1 --runtime mio"),
        ];
        // A note shows that its subscriber is connected, and so is owed what follows.
        let mut waited = vec![&fan, &farmer];
        while !waited.is_empty() {
            let note = meter.event("presence");
            waited.retain(|&it| note["peer"] != *it);
        }
        for topic in ["sport/football/scores", "weather", "sport/tennis"] {
            let mut publisher =
                here.start(&format!("feed publish @feed {topic} --key @producer {there}"));
            publisher.type_in(format!("on {topic}\n"));
            publisher.end_input();
            assert_eq!(publisher.exit_code(), 0);
        }
        for (reader, topic) in [(0, "sport/football/scores"), (0, "sport/tennis"), (1, "weather")] {
            let item = readers[reader].event("item");
            assert_eq!(
                json!([item["topic"], item["text"], item["origin"]]),
                json!([topic, format!("on {topic}"), producer])
            );
        }
        assert!(readers.iter_mut().all(|it| it.exit_code() == 0));
        meter.signal(Signal::TERM);
        assert_eq!(meter.exit_code(), 0);
        let totals = here.run("feed totals @ledger", 0);
        assert!(
            totals.contains(&fan)
                && !totals.contains(&format!("{fan} 0"))
                && !totals.contains(&producer),
            "{totals}"
        );
    }
}

#[test]
fn a_key_that_is_no_producers_is_told_so() {
    let here = Folder::new();
    here.run("keygen @operator", 0);
    here.run("feed create news @feed --operator @operator --channel sport", 0);
    assert!(here.run("feed subscribe @feed weather", 1).contains("does not carry weather"));
    assert!(here.run("feed subscribe @feed a//b", 2).contains("a topic is"));
    let reader = here.start("feed subscribe @feed /");
    let mut stranger = here.start(&format!("feed publish @feed sport --portal {}", reader.addr));
    stranger.type_in("rumour\n");
    assert_eq!(stranger.exit_code(), 1);
}
