//! One key, run more than once.

use relaygrid_sim::*;

use crate::net::*;

fn saw_conflict(net: &mut Net, host: Host, peer: PeerId) -> bool {
    net.events(host).contains(&Event::Conflict(peer))
}

/// A second host with the key of the member that joined last.
fn twin_of_last(net: &mut Net) -> Host {
    let identity = identity(net.members.len() as u16);
    net.add_host_with(identity, Config::default())
}

#[test]
fn a_member_that_restarts_unnoticed_works_both_ways_at_once() {
    for members in [2, 5, 20] {
        let mut net = Net::seeded(1).with_channel_of(members);
        let (portal, phoenix) = (net.members[0], net.members[members - 1]);
        net.chatter(phoenix, secs(1));
        net.restart(phoenix);
        net.enter(phoenix, &[portal]);
        net.say(phoenix, "back");
        net.run_for(secs(3));
        assert_eq!(net.received(portal).last().unwrap(), "back");
        net.say(portal, "welcome");
        net.run_for(secs(1));
        assert_eq!(net.received(phoenix).last().unwrap(), "welcome");

        net.chatter(phoenix, secs(15));
        net.assert_all_delivered();
        let id = net.id(phoenix);
        assert!(!net.members.clone().into_iter().any(|host| saw_conflict(&mut net, host, id)));
    }
}

#[test]
fn two_live_nodes_with_one_key_are_told_so_and_do_not_fight() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let (portal, first) = (net.members[0], net.members[1]);
    let second = twin_of_last(&mut net);
    net.enter(second, &[portal]);
    net.run_for(secs(60));
    let id = net.id(first);
    assert!(saw_conflict(&mut net, first, id) && saw_conflict(&mut net, portal, id));
    assert_eq!(net.status(first), Status::Seeking(Seeking::KeyInUse));
    assert_eq!(net.status(second), Status::FullyConnected);

    let before = net.node(portal).stats().bytes_sent;
    net.run_for(secs(100));
    assert!(net.node(portal).stats().bytes_sent - before < 100 * 200);
}

#[test]
fn a_node_whose_portal_has_its_key_is_told_so() {
    let mut net = Net::seeded(1);
    let founder = net.join_through(&[]);
    let twin = twin_of_last(&mut net);
    net.enter(twin, &[founder]);
    net.run_for(secs(2));
    let id = net.id(twin);
    assert!(saw_conflict(&mut net, twin, id) && saw_conflict(&mut net, founder, id));
    assert_eq!(net.status(twin), Status::Seeking(Seeking::KeyInUse));
}

#[test]
fn twins_that_both_speak_are_noticed_by_every_member() {
    let mut net = Net::new(3, Network::default(), lobby().degree(4)).with_channel_of(60);
    let (first, second) = (net.members[59], twin_of_last(&mut net));
    net.enter(second, &[net.members[1]]);
    for _ in 0..20 {
        [first, second].into_iter().for_each(|twin| net.chatter(twin, millis(500)));
    }
    let id = net.id(first);
    assert!(net.members.clone().into_iter().all(|host| saw_conflict(&mut net, host, id)));
}
