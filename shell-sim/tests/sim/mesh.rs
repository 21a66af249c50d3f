//! A small realtime channel is a full mesh, and any other is the regular graph.

use relaygrid_sim::*;

use crate::{lines::apart, net::*};

pub fn realtime() -> ChannelSpec {
    lobby().priority(Priority::Realtime)
}

impl Net {
    pub fn wait_for_mesh(&mut self) {
        self.wait("a full mesh", |net| {
            let has_all = |&host: &Host| net.neighbours(host).len() + 1 == net.members.len();
            net.members.iter().all(has_all)
        });
    }

    /// Has every member publish ten times a second. Returns the most hops of any message.
    fn most_hops_in(&mut self, seconds: u64) -> u8 {
        for _ in 0..10 * seconds {
            for host in self.members.clone() {
                self.say(host, "move");
            }
            self.run_for(millis(100));
        }
        self.assert_all_delivered();
        let mut most = 0;
        for host in self.members.clone() {
            for event in self.events(host) {
                if let Event::Message(message) = event {
                    most = most.max(message.hops);
                }
            }
        }
        most
    }

    fn most_neighbours(&self) -> usize {
        self.members.iter().map(|&host| self.neighbours(host).len()).max().unwrap()
    }
}

#[test]
fn each_message_among_sixteen_takes_one_hop_and_comes_once() {
    for degree in [3, 6] {
        let mut net = Net::new(1, apart(40), realtime().degree(degree)).with_channel_of(16);
        net.wait_for_mesh();
        net.most_hops_in(1);
        let duplicates = |net: &Net| net.stats(net.members[0]).duplicates;
        let before = duplicates(&net);
        assert_eq!((net.most_hops_in(3), duplicates(&net)), (1, before));
        assert!(net.graph(net.channel).is_regular(degree));
    }
}

#[test]
fn a_seventeenth_member_brings_back_the_regular_graph_until_one_leaves() {
    let mut net = Net::new(1, apart(40), realtime()).with_channel_of(16);
    net.wait_for_mesh();
    net.join_through(&[net.members[0]]);
    net.most_hops_in(5);
    assert!(net.most_hops_in(1) > 1);
    net.wait("no partners", |net| net.most_neighbours() == 6);

    net.leave(net.members[3]);
    net.wait_for_mesh();
    net.most_hops_in(1);
    assert_eq!(net.most_hops_in(1), 1);
}

#[test]
fn a_large_realtime_channel_keeps_to_its_degree() {
    for degree in [3, 4, 6] {
        let mut net = Net::new(1, apart(40), realtime().degree(degree)).with_channel_of(40);
        net.run_for(secs(10));
        assert_eq!(net.disturbed_during(|net| net.run_for(secs(120))), []);
        assert_eq!(net.most_neighbours(), degree);
    }
}

#[test]
fn a_member_that_leaves_while_the_mesh_is_forming_is_nobodys_partner() {
    for moment in 0..12 {
        let mut net = Net::new(1, apart(40), realtime().degree(4)).with_channel_of(8);
        net.wait_for_mesh();
        let visitor = net.join_through(&[net.members[0]]);
        net.wait("its neighbours", |net| net.status(visitor) == Status::FullyConnected);
        net.run_for(millis(60) * moment);
        net.leave(visitor);
        net.run_for(secs(5));
        let gone = net.id(visitor);
        assert!(
            net.members.iter().all(|&host| !net.node(host).neighbours(net.channel).contains(&gone))
        );
    }
}

#[test]
fn members_that_are_not_realtime_keep_their_degree_and_hear_everyone() {
    let mut net = Net::new(1, apart(40), realtime().degree(4)).with_channel_of(8);
    net.spec = lobby().degree(4);
    let plain = [(); 3].map(|()| net.join_through(&[net.members[0]]));
    net.heal_to(4);
    net.most_hops_in(10);
    for &host in &net.members {
        let neighbours = net.neighbours(host);
        if plain.contains(&host) {
            assert_eq!(neighbours.len(), 4);
        } else {
            assert_eq!(neighbours.iter().filter(|other| !plain.contains(other)).count(), 7);
        }
    }
}

#[test]
fn when_the_line_between_two_partners_fails_the_others_logs_make_up_for_it() {
    let mut net = Net::new(1, apart(40), realtime().degree(4)).with_channel_of(12);
    net.wait_for_mesh();
    net.most_hops_in(1);
    let speaker = net.members[0];
    let edges = relaygrid_core::internals::edges(net.node(speaker), net.channel);
    let is_partner = |&host: &Host| !edges.contains(&net.id(host));
    let partner = net.neighbours(speaker).into_iter().find(is_partner).unwrap();

    net.block(speaker, partner);
    net.say(speaker, "by another way");
    net.run_for(secs(1));
    assert_eq!(net.received(partner), ["by another way"]);

    net.heal();
    net.most_hops_in(10);
    assert_eq!(net.most_hops_in(1), 1);
}

#[test]
fn a_member_whose_uplink_cannot_carry_a_copy_for_each_leaves_the_mesh() {
    let mut net = Net::new(1, apart(40), realtime().degree(3)).with_channel_of(16);
    net.wait_for_mesh();
    let speaker = net.members[5];
    // Each copy takes about 200 kbit/s.
    net.set_bandwidth(speaker, Some(1_500_000));
    for _ in 0..200 {
        net.say(speaker, vec![0; 1000]);
        net.run_for(millis(50));
    }
    assert_eq!(net.neighbours(speaker).len(), 3);
    net.run_for(millis(400));
    assert_eq!(net.audit().missing, 0);

    net.set_bandwidth(speaker, None);
    net.wait_for_mesh();
}

#[test]
fn a_direct_message_reaches_any_member_of_a_mesh() {
    let mut net = Net::new(1, apart(40), realtime()).with_channel_of(12);
    net.wait_for_mesh();
    let (sender, channel) = (net.members[0], net.channel);
    for host in net.neighbours(sender) {
        let peer = net.id(host);
        net.send_to(sender, channel, peer, "hello").unwrap();
        net.run_for(millis(50));
        assert!(net.events(host).iter().any(|event| matches!(event, Event::Direct(_))));
    }
}

#[test]
fn after_an_outage_an_origin_is_heard_by_its_own_link_again() {
    let mut net = Net::new(1, apart(5), lobby()).with_channel_of(3);
    let [speaker, listener, _] = net.members[..] else { panic!() };
    let last_hops = |net: &mut Net| match net.events(listener).pop() {
        Some(Event::Message(message)) => message.hops,
        other => panic!("{other:?}"),
    };
    net.block(speaker, listener);
    net.chatter(speaker, secs(3));
    assert_eq!(last_hops(&mut net), 2);

    net.heal();
    net.chatter(speaker, secs(10));
    assert_eq!(last_hops(&mut net), 1);
    net.assert_all_delivered();
}
