//! What a broadcast costs, and that a run can be repeated.

use relaygrid_sim::*;

use crate::net::*;

fn run(scenario: &str) -> Report {
    let report = Scenario::from_toml(scenario).unwrap().run();
    assert_eq!((report.delivered_ratio(), report.failures()), (1.0, vec![]));
    report
}

#[test]
fn settled_trees_send_each_member_one_copy_by_a_fast_path() {
    let report = run("peers = 60\nsecs = 0.3");
    assert_eq!(report.payload_copies_per_delivery, 1.0);
    assert!(report.audit.mean_hops < 3.5, "{:?}", report.audit);
}

#[test]
fn flooding_at_degree_four_takes_three_copies_a_member_and_one() {
    let copies =
        run("peers = 60\nsecs = 0.1\ndegree = 4\nredundancy_lists = false").copies_per_broadcast;
    assert!((178.0..=181.0).contains(&copies), "{copies}");
}

#[test]
fn one_seed_gives_one_trace() {
    let network = "network = { loss = 0.05, jitter_ms = 5, duplication = 0.05, reordering = 0.05 }";
    let trace = |seed| run(&format!("peers = 12\nseed = {seed}\n{network}")).trace_hash;
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
}

#[test]
fn what_is_published_between_two_turns_shares_one_signature() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let (sender, before) = (net.members[0], net.node(net.members[0]).stats().bytes_sent);
    (0..100).for_each(|_| net.say(sender, "x"));
    net.assert_all_delivered();
    assert!(net.node(sender).stats().bytes_sent - before < 1000);
}

#[test]
fn the_diameter_estimate_follows_the_hops_that_messages_take() {
    let mut net = Net::new(1, Network::default(), lobby().degree(4)).with_channel_of(80);
    let (sender, last) = (net.members[0], net.members[79]);
    net.members.clone().into_iter().take(10).for_each(|host| net.say(host, "x"));
    assert_eq!(net.stats(sender).diameter, 4);
    net.assert_all_delivered();
    let hops = |event| if let Event::Message(it) = event { Some(it.hops) } else { None };
    let farthest = net.events(last).into_iter().filter_map(hops).max().unwrap();
    assert!(farthest > 4);
    assert_eq!(net.stats(last).diameter, farthest);
}
