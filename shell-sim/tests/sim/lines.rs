//! How links use a line of 20 Mbit/s. `--nocapture` prints the figures.

use relaygrid_sim::*;

use crate::net::*;

const LINE: u64 = 20_000_000;

/// Each sender has a channel of its own to one receiver, and starts five seconds after the last. Returns the
/// share of the receiver's line that each one's payloads then take over a minute.
fn shares(one_way_ms: u64, senders: usize) -> Vec<f64> {
    let mut sim = Sim::new(1, Network::default().latency(millis(one_way_ms)..=millis(one_way_ms)));
    let (receiver, payload, mut flows) = (sim.add_host(), Bytes::from(vec![7; 1024]), Vec::new());
    sim.set_bandwidth(receiver, Some(LINE));
    sim.set_keeps_events(false);
    let run = |sim: &mut Sim, flows: &[(Host, ChannelId)], seconds| {
        for _ in 0..seconds * 50 {
            flows.iter().for_each(
                |&(host, channel)| while sim.publish(host, channel, payload.clone()).is_ok() {},
            );
            sim.run_for(millis(20));
        }
        Vec::from_iter(
            flows
                .iter()
                .map(|it| sim.node(receiver).channel_stats(it.1).unwrap())
                .map(|it| it.copies - it.duplicates),
        )
    };
    let mut before = Vec::new();
    for number in 0..senders {
        let (spec, sender) = (ChannelSpec::new("lines", number.to_string()), sim.add_host());
        sim.join(receiver, spec.clone()).unwrap();
        flows.push((sender, sim.join(sender, spec.portal(sim.addr(receiver))).unwrap()));
        before = run(&mut sim, &flows, 5);
    }
    let after = run(&mut sim, &flows, 60);
    let shares: Vec<_> = after
        .iter()
        .zip(before)
        .map(|(to, from)| ((to - from) * 1024 * 8) as f64 / (60 * LINE) as f64)
        .collect();
    println!("{one_way_ms} ms each way: {shares:.3?}");
    shares
}

#[test]
fn one_link_fills_four_fifths_of_a_long_line() {
    assert!(shares(50, 1)[0] >= 0.8 && shares(100, 1)[0] >= 0.8);
}

#[test]
fn two_links_share_a_bottleneck_fairly() {
    assert!(shares(50, 2).into_iter().all(|share| share >= 0.37));
}

#[test]
fn members_that_all_have_the_slowest_lines_keep_their_links_through_a_burst() {
    let network = Network::default()
        .latency(millis(1)..=millis(5))
        .jitter(millis(30))
        .loss(0.02)
        .bandwidth(64_000);
    let mut net = Net::new(1, network, lobby().degree(4)).with_channel_of(12);
    net.heal_to(4);
    net.run_for(secs(20));
    let talker = net.members[3];
    let disturbed = net.disturbed_during(|net| {
        net.say(talker, vec![1; 400_000]);
        assert!(net.run_until(secs(600), |sim| sim.audit().missing == 0));
    });
    assert_eq!(disturbed, []);
    net.assert_all_delivered();
}
