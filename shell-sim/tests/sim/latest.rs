//! The class for state: newest wins, and nothing is sent twice.

use relaygrid_sim::*;

use crate::net::*;

fn set(net: &mut Net, host: Host, value: impl Into<Bytes>) {
    let channel = net.channel;
    net.publish_latest(host, channel, value).unwrap();
    net.run_for(millis(50));
}

fn values(net: &mut Net, host: Host) -> Vec<Bytes> {
    let value = |event| if let Event::Latest(it) = event { Some(it.payload) } else { None };
    net.events(host).into_iter().filter_map(value).collect()
}

#[test]
fn values_follow_the_origins_tree_and_find_a_new_one_when_a_relay_dies() {
    let mut net = Net::seeded(1).with_channel_of(20);
    let player = net.members[5];
    let copies = |net: &Net| net.members.iter().map(|&it| net.stats(it).copies).sum::<u64>();
    (0..20).for_each(|_| set(&mut net, player, "warming"));
    net.run_for(secs(1));
    let before = copies(&net);
    (0..20).for_each(|_| set(&mut net, player, "steady"));
    net.run_for(secs(1));
    assert_eq!(copies(&net) - before, 20 * 19);

    net.neighbours(player).into_iter().take(3).for_each(|relay| net.crash(relay));
    (0..60).for_each(|_| set(&mut net, player, "healing"));
    set(&mut net, player, "last");
    net.run_for(secs(1));
    for host in net.members.clone().into_iter().filter(|&host| host != player) {
        assert_eq!(values(&mut net, host).last().unwrap(), "last");
    }
}

#[test]
fn a_lost_value_is_not_sent_again() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let (player, watcher) = (net.members[0], net.members[1]);
    net.set_filter(|_| false);
    set(&mut net, player, "lost");
    net.set_filter(|_| true);
    net.run_for(secs(10));
    set(&mut net, player, "next");
    net.run_for(secs(1));
    assert_eq!(values(&mut net, watcher), ["next"]);
}

#[test]
fn stale_values_are_dropped_under_reordering_and_by_a_slow_reader() {
    let network = Network::default().reordering(0.3).duplication(0.3);
    let mut net = Net::new(1, network, lobby()).with_channel_of(5);
    let (player, slow) = (net.members[0], net.members[4]);
    net.set_reading(slow, false);
    (0..50).for_each(|n| set(&mut net, player, vec![n]));
    net.run_for(secs(1));
    net.set_reading(slow, true);
    net.run_for(secs(1));
    assert_eq!(values(&mut net, slow), [vec![49]]);
    assert_eq!(net.audit().check(), Ok(()));
}

#[test]
fn a_hop_limit_stops_values_exactly_there_and_leaves_messages_alone() {
    let mut net =
        Net::new(1, Network::default(), lobby().degree(4).latest_hop_limit(2)).with_channel_of(40);
    let player = net.members[9];
    net.chatter(player, secs(1));
    set(&mut net, player, "near");
    net.assert_all_delivered();
    let near = net.neighbours(player);
    for host in net.members.clone().into_iter().filter(|&host| host != player) {
        let in_reach =
            near.contains(&host) || net.neighbours(host).iter().any(|it| near.contains(it));
        assert_eq!(values(&mut net, host).len(), usize::from(in_reach));
    }
}
