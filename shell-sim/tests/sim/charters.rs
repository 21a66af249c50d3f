//! Private and owned channels: who gets in, and who may speak.

use relaygrid_sim::*;

use crate::{cheats::setting, forging::owner, net::*};

fn owned(seed: u64, members: usize, edit: impl FnOnce(&mut Terms)) -> Net {
    let mut terms = Terms::default();
    edit(&mut terms);
    let spec = lobby().owned(&owner(), terms).unwrap();
    let ticket = Invitation::new(&spec).for_bearer(&owner(), &identity(9000), None).unwrap();
    Net::new(seed, Network::default(), ticket.to_text().parse::<Invitation>().unwrap().spec())
        .with_channel_of(members)
}

impl Net {
    pub fn amend(&mut self, edit: impl FnOnce(&mut Terms)) {
        let (founder, channel) = (self.members[0], self.channel);
        let mut terms = self.node(founder).charter(channel).unwrap().terms();
        edit(&mut terms);
        self.call(founder, |node, now| node.amend(now, channel, &owner(), terms)).unwrap();
    }

    /// Adds a host that tries to join by `spec`, and gives it ten seconds.
    fn knock(&mut self, spec: ChannelSpec) -> (Host, Status) {
        let (host, portal) = (self.add_behind(None), self.addr(self.members[0]));
        let channel = self.join(host, spec.portal(portal)).unwrap();
        self.disregard(host, channel);
        self.run_for(secs(10));
        (host, self.node(host).status(channel).unwrap())
    }

    fn heard_from(&mut self, host: Host, origin: Host) -> Vec<u64> {
        let origin = self.id(origin);
        let seq = |event| {
            if let Event::Message(it) = event {
                (it.origin == origin).then_some(it.seq)
            } else {
                None
            }
        };
        self.events(host).into_iter().filter_map(seq).collect()
    }
}

#[test]
fn a_peer_with_a_wrong_secret_or_only_the_id_reads_nothing_and_gets_nothing_in() {
    let mut net = Net::new(1, Network::default(), lobby().secret(&[1; 16])).with_channel_of(5);
    let (member, channel) = (net.members[0], net.channel);
    let contact = Contact::new(net.id(member), net.addr(member));
    for spec in [lobby(), lobby().secret(&[2; 16])] {
        let (outsider, status) = net.knock(spec.clone().known_members([contact]));
        assert_eq!(status, Status::Alone);
        net.call(outsider, |node, now| {
            use internals::{message::*, overlay::EdgeMessage};
            let part = Part::Overlay { message: EdgeMessage::Request { replacing: None }.into() };
            let link = internals::connect(node, now, spec.id(), contact).unwrap();
            let request = Envelope::Channel { channel, part }.encode(Bytes::new()).head.to_vec();
            internals::send_bytes(
                node,
                now,
                spec.id(),
                (link, internals::Lane::Control),
                request.into(),
            );
        });
        net.publish(outsider, spec.id(), "let me in").unwrap();
        net.everyone_speaks();
        assert!(
            net.received(outsider).is_empty() && net.node(member).neighbours(channel).len() == 4
        );
    }
    assert!(!format!("{:?}", Invitation::new(&net.spec).spec()).contains("1, 1"));
}

#[test]
fn the_sub_channel_of_a_private_channel_works_for_its_members() {
    let mut net = Net::new(2, Network::default(), lobby().secret(&[1; 16])).with_channel_of(5);
    let team = ChannelSpec::sub_channel(net.channel, "red");
    for host in net.members.clone().into_iter().take(3) {
        net.join(host, team.clone()).unwrap();
        net.run_for(secs(2));
    }
    assert!(net.graph(team.id()).is_regular(6));
}

#[test]
fn a_charter_changes_the_degree_and_the_relay_rules_of_a_running_channel() {
    let mut net = owned(3, 20, |terms| terms.degree = 4);
    let (speaker, channel) = (net.members[7], net.channel);
    net.heal_to(4);
    let copies = |net: &mut Net| {
        net.chatter(speaker, secs(2));
        let sum = |net: &Net| net.members.iter().map(|&it| net.stats(it).copies).sum::<u64>();
        net.run_for(secs(2));
        let before = sum(net);
        net.say(speaker, "one");
        net.run_for(secs(2));
        sum(net) - before
    };
    assert_eq!(copies(&mut net), 19);
    net.amend(|terms| terms.redundancy_lists = false);
    assert!(copies(&mut net) > 50);
    net.amend(|terms| (terms.degree, terms.redundancy_lists) = (6, true));
    net.heal_to(6);
    assert_eq!(copies(&mut net), 19);

    let newcomer = net.join_through(&[speaker]);
    net.heal_to(6);
    let versions = net
        .events(newcomer)
        .into_iter()
        .filter_map(|it| if let Event::Charter(it) = it { Some(it.version()) } else { None });
    assert!(versions.eq([1, 3]));
    let usurped =
        net.call(speaker, |node, now| node.amend(now, channel, &identity(8), Terms::default()));
    assert_eq!(usurped, Err(GuardError::NotOwner));
    net.assert_all_delivered();
}

#[test]
fn a_ban_takes_effect_at_one_message_for_everyone_and_can_be_lifted() {
    let mut net = owned(4, 20, |_| ());
    let (pest, channel) = (net.members[7], net.channel);
    let id = net.id(pest);
    net.turn(pest, None);
    net.chatter(pest, secs(1));
    net.amend(|terms| _ = terms.bans.insert(id));
    while net.publish(pest, channel, "more").is_ok() {
        net.run_for(millis(50));
    }
    net.run_for(secs(10));
    assert_eq!(net.status(pest), Status::Excluded(Exclusion::Banned));
    let mut cuts = Vec::new();
    for host in net.members.clone() {
        let (mut last, mut doubt) = (0, 0);
        for event in net.events(host) {
            match event {
                Event::Message(it) => last = it.seq,
                Event::Evicted(it) => doubt = it.doubt_from.unwrap().1,
                _ => {}
            }
        }
        assert!(last + 1 >= doubt && !net.node(host).neighbours(channel).contains(&id));
        cuts.push(doubt);
    }
    assert!(cuts[0] > 10 && cuts.iter().all(|&it| it == cuts[0]));

    for status in [Status::Excluded(Exclusion::Banned), Status::FullyConnected] {
        net.restart(pest);
        net.enter(pest, &[net.members[3]]);
        net.members.pop();
        net.run_for(secs(10));
        assert_eq!(net.status(pest), status);
        net.amend(|terms| terms.bans.clear());
        net.run_for(secs(2));
    }
}

#[test]
fn only_the_invited_get_in_and_a_ticket_can_be_anothers_expire_or_be_withdrawn() {
    let mut net = owned(5, 4, |terms| terms.is_invited_only = true);
    let invitation = Invitation::new(&net.spec);
    let bare = lobby().charter(invitation.charter().unwrap().clone());
    let anothers = invitation.clone().for_peer(&owner(), identity(77).peer_id(), None).unwrap();
    for spec in [bare, anothers.spec()] {
        let host = net.add_host();
        assert_eq!(net.join(host, spec), Err(JoinError::Excluded(Exclusion::NotInvited)));
    }
    assert!(matches!(
        invitation.clone().for_peer(&identity(2), identity(2).peer_id(), None),
        Err(GuardError::NotModerator)
    ));

    // A charter that is out of date lets its holder try, and the members do not let it in.
    let (_, status) = net.knock(lobby().owned(&owner(), Terms::default()).unwrap());
    assert_eq!(status, Status::Seeking(Seeking::Barred));

    let expires = Some(net.wall_time() + secs(60));
    let (guest, status) =
        net.knock(invitation.clone().for_bearer(&owner(), &identity(78), expires).unwrap().spec());
    assert_eq!(status, Status::FullyConnected);
    // Its own clock would let it stay.
    let early = net.wall_time() - secs(3600);
    net.set_wall_time(guest, early);
    net.run_for(secs(60));
    assert!(net.node(guest).neighbours(net.channel).is_empty());

    net.amend(|terms| terms.bans.extend(invitation.ticket()));
    net.run_for(secs(2));
    assert!(
        net.members[1..].iter().all(|&it| net.status(it) == Status::Excluded(Exclusion::Banned))
    );
}

#[test]
fn shutting_the_channel_down_reaches_every_member_and_a_latecomer() {
    let mut net = owned(6, 30, |_| ());
    let (member, channel) = (net.members[9], net.channel);
    net.amend(|terms| terms.is_closed = true);
    net.run_for(secs(2));
    net.join_through(&[net.members[8]]);
    net.run_for(secs(2));
    assert!(net.members.iter().all(|&it| net.status(it) == Status::Excluded(Exclusion::Closed)));
    assert_eq!(
        net.publish(member, channel, "hello?"),
        Err(PublishError::Excluded(Exclusion::Closed))
    );
    net.run_for(secs(60));
    let before = net.bytes_sent(member);
    net.run_for(secs(600));
    assert_eq!(net.bytes_sent(member), before);
}

#[test]
fn a_quorum_is_of_named_members_and_tickets_so_one_ticket_is_one_vote() {
    let mut net = owned(7, 12, |terms| {
        terms.quorum = 3;
        terms.participants.insert(identity(2).peer_id());
    });
    let (suspect, channel) = (net.members[11], net.channel);
    let id = net.id(suspect);
    net.turn(suspect, None);
    for (witnesses, is_enough) in [(2..11, false), (1..2, false), (0..1, true)] {
        for host in witnesses.map(|at| net.members[at]).collect::<Vec<_>>() {
            net.call(host, |node, now| node.accuse(now, channel, id, "")).unwrap();
        }
        net.run_for(secs(2));
        assert_eq!(net.status(suspect) == Status::Excluded(Exclusion::Outvoted), is_enough);
    }
    let newcomer = net.join_through(&[net.members[0]]);
    net.run_for(secs(5));
    for host in [net.members[4], newcomer] {
        assert!(
            matches!(net.evictions(host)[..], [Eviction { peer, cause: Cause::Quorum, .. }] if peer == id)
        );
    }
}

#[test]
fn a_spectators_message_dies_at_the_first_hop() {
    let mut net = owned(8, 20, |terms| terms.has_spectators = true);
    let (heckler, channel) = (net.members[9], net.channel);
    assert_eq!(net.publish(heckler, channel, "boo"), Err(PublishError::NoFloor));
    assert_eq!(net.publish_latest(heckler, channel, "boo"), Err(PublishError::NoFloor));
    net.turn(heckler, Some(Cheat::Heckle));
    net.run_for(secs(5));
    for host in net.members.clone() {
        let is_next = net.node(host).neighbours(channel).contains(&net.id(heckler));
        assert_eq!((net.stats(host).unauthorised, net.received(host).len()), (is_next.into(), 0));
    }
    net.say(net.members[0], "on with the game");
    net.assert_all_delivered();
}

#[test]
fn a_moderator_gives_the_floor_for_some_messages_and_takes_it_back() {
    let mut net = owned(9, 20, |terms| {
        terms.has_spectators = true;
        terms.moderators.insert(identity(2).peer_id());
    });
    let (chair, asker, channel) = (net.members[1], net.members[12], net.channel);
    let id = net.id(asker);
    let grant = |net: &mut Net, key: u16, messages| {
        let outcome = net
            .call(chair, |node, now| node.grant_floor(now, channel, &identity(key), id, messages));
        net.wait("the grant", |net| {
            outcome.is_err() || net.node(asker).floor(channel) == Some(messages)
        });
        outcome
    };
    assert_eq!(grant(&mut net, 2, 3), Err(GuardError::NotAsked));
    net.call(asker, |node, now| node.ask_for_floor(now, channel)).unwrap();
    net.run_for(secs(1));
    assert!(net.events(chair).contains(&Event::FloorAsked(id)));
    assert_eq!(grant(&mut net, 3, 3), Err(GuardError::NotModerator));

    grant(&mut net, 2, 3).unwrap();
    let outcomes = [(); 4].map(|()| net.publish(asker, channel, "a question"));
    assert_eq!(outcomes, [Ok(1), Ok(2), Ok(3), Err(PublishError::NoFloor)]);
    net.run_for(secs(2));
    grant(&mut net, 1, 10).unwrap();
    net.say(asker, "another");
    net.run_for(secs(2));
    grant(&mut net, 2, 0).unwrap();
    net.run_for(secs(2));
    for host in net.members.clone().into_iter().filter(|&it| it != asker) {
        assert_eq!(net.heard_from(host, asker), [1, 2, 3, 4]);
    }
    net.assert_all_delivered();

    net.restart(asker);
    net.enter(asker, &[chair]);
    net.run_for(secs(3));
    assert_eq!(net.node(asker).floor(channel), Some(0));
}

#[test]
fn a_participant_that_is_named_on_a_lossy_network_is_heard_from_its_first_message() {
    for seed in 0..4 {
        let mut net = owned(seed, 16, |terms| terms.has_spectators = true);
        let (star, id) = (net.members[9], identity(10).peer_id());
        net.set_network(Network::default().loss(0.3));
        net.amend(|terms| _ = terms.participants.insert(id));
        net.wait("the charter", |net| net.node(star).floor(net.channel).is_none());
        net.chatter(star, millis(200));
        net.assert_all_delivered();
    }
}

/// Ten participants among spectators, who are heard ten times a second. Returns the mean that each
/// sends in a second.
fn upload_among(spectators: usize) -> f64 {
    let step = (spectators + 10) / 10;
    let numbers: Vec<_> = (0..10).map(|n| n * step).collect();
    let mut net = owned(10, spectators + 10, |terms| {
        terms.has_spectators = true;
        terms.participants.extend(numbers.iter().map(|&at| identity(at as u16 + 1).peer_id()));
    });
    let players: Vec<_> = numbers.iter().map(|&at| net.members[at]).collect();
    let has_company = |net: &Net| {
        players.iter().all(|&it| net.neighbours(it).iter().any(|other| players.contains(other)))
    };
    net.wait("each participant to have another", has_company);
    net.heal_to(6);
    let play = |net: &mut Net, rounds| {
        let sent = |net: &Net| players.iter().map(|&it| net.bytes_sent(it)).sum::<u64>();
        let before = sent(net);
        for _ in 0..rounds {
            players.iter().for_each(|&player| net.say(player, vec![0; 200]));
            net.run_for(millis(100));
        }
        (sent(net) - before) as f64 / f64::from(rounds)
    };
    net.set_keeps_events(false);
    play(&mut net, 15);
    let upload = play(&mut net, 30);
    net.assert_all_delivered();
    assert!(has_company(&net));
    upload
}

#[test]
fn a_participants_upload_does_not_grow_with_the_audience() {
    let sizes = [100, setting("CHEAT_PEERS", 150)];
    let [few, many] = sizes.map(|peers| upload_among(peers - 10));
    println!(
        "{few:.0} B/s among {}, and {many:.0} among {}: {:.2} times",
        sizes[0],
        sizes[1],
        many / few
    );
    assert!(many <= 1.2 * few);
}

#[test]
fn the_floor_can_be_given_again_after_a_revocation_has_crossed_messages_or_its_giver_is_demoted() {
    let mut net = owned(11, 8, |terms| {
        terms.has_spectators = true;
        terms.moderators.insert(identity(2).peer_id());
    });
    let (chair, asker, channel) = (net.members[1], net.members[5], net.channel);
    let id = net.id(asker);
    let give = |net: &mut Net, at: Host, key: u16, messages| {
        net.call(asker, |node, now| node.ask_for_floor(now, channel)).unwrap();
        net.run_for(secs(2));
        net.call(at, |node, now| node.grant_floor(now, channel, &identity(key), id, messages))
            .unwrap();
        net.run_for(secs(2));
        assert_eq!(net.node(asker).floor(channel), Some(messages));
    };
    give(&mut net, chair, 2, 10);
    net.call(chair, |node, now| node.revoke_floor(now, channel, &identity(2), id)).unwrap();
    (0..5).for_each(|_| net.say(asker, "too late"));
    give(&mut net, chair, 2, 3);
    net.say(asker, "in time");
    net.run_for(secs(2));

    net.amend(|terms| terms.moderators.clear());
    net.run_for(secs(2));
    assert_eq!(net.node(asker).floor(channel), Some(0));
    let newcomer = net.join_through(&[chair]);
    give(&mut net, newcomer, 1, 2);
    net.say(asker, "once more");
    net.assert_all_delivered();
}

#[test]
fn a_newcomer_brings_in_the_newer_charter_that_admits_it() {
    let mut net = owned(12, 4, |terms| terms.is_invited_only = true);
    let (elsewhere, channel) = (net.add_host(), net.channel);
    let spec = net.spec.clone();
    net.join(elsewhere, spec).unwrap();
    let mut terms = net.node(elsewhere).charter(channel).unwrap().terms();
    terms.participants.insert(identity(5).peer_id());
    let charter =
        net.call(elsewhere, |node, now| node.amend(now, channel, &owner(), terms)).unwrap();
    assert_eq!(net.knock(lobby().charter(charter)).1, Status::FullyConnected);
}
