//! A directory, and the channels that report to it.
//!
//! `DIRECTORY_PEERS` makes the tests that print figures as large as in `docs/performance.md`.

use std::collections::{BTreeMap, BTreeSet};

use relaygrid_sim::{
    apps::{auctions::*, listings},
    directory::{Answer, *},
    *,
};

use crate::{cheats::setting, net::*};

const OPERATOR: u16 = 60_000;

/// A channel, a directory with a disk, and its operator's node.
struct Town {
    net: Net,
    host: Host,
    contact: Contact,
    operator: Host,
    disk: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Town {
    /// The directory's node is up, and is not a directory yet.
    fn new(seed: u64, spec: impl FnOnce(Contact) -> ChannelSpec) -> Self {
        let mut net = Net::seeded(seed);
        let host = net.add_host_with(identity(OPERATOR + 1), Config::directory());
        let (contact, operator) = (
            Contact::new(net.id(host), net.addr(host)),
            net.add_host_with(identity(OPERATOR), Config::default()),
        );
        net.spec = spec(contact);
        net.channel = net.spec.id();
        Self { net, host, contact, operator, disk: BTreeMap::new() }
    }

    /// With members that know of nothing but the directory.
    fn of(members: usize, spec: impl FnOnce(Contact) -> ChannelSpec) -> Self {
        let mut town = Self::new(1, spec);
        town.serve();
        (0..members).for_each(|_| _ = town.net.join_through(&[]));
        town.net.run_for(secs(20));
        town
    }

    fn lobby_of(members: usize) -> Self {
        Self::of(members, |it| lobby().directory(it))
    }

    fn serve(&mut self) {
        let directory = Directory::restore(self.disk.values()).unwrap();
        let directory = directory.operator(identity(OPERATOR).peer_id()).vetting(listings::vet);
        self.net.call(self.host, |node, _| node.serve_directory(directory));
    }

    fn restart(&mut self) {
        self.net.restart(self.host);
        self.serve();
    }

    fn directory(&self) -> &Directory {
        self.net.node(self.host).directory().unwrap()
    }

    fn save(&mut self) {
        let Some(batch) = self.net.call(self.host, |node, _| node.take_unsaved()) else { return };
        for (key, value) in batch.records() {
            _ = value.map_or(self.disk.remove(key), |it| self.disk.insert(key.into(), it.into()));
        }
        self.net.call(self.host, |node, now| node.confirm_saved(now, batch));
    }

    fn ask_all(
        &mut self,
        host: Host,
        requests: Vec<Request>,
    ) -> Vec<Result<Answer, DirectoryError>> {
        let (contact, count, mut answers) = (self.contact, requests.len(), BTreeMap::new());
        for request in requests {
            self.net.call(host, |node, now| node.ask_directory(now, contact, request)).unwrap();
        }
        while answers.len() < count {
            self.save();
            self.net.run_for(millis(10));
            answers.extend(std::iter::from_fn(|| {
                self.net.call(host, |node, _| node.poll_directory_answer())
            }));
        }
        answers.into_values().collect()
    }

    fn ask(&mut self, host: Host, request: Request) -> Result<Answer, DirectoryError> {
        self.ask_all(host, vec![request]).remove(0)
    }

    #[track_caller]
    fn order(&mut self, request: Request) {
        assert!(matches!(self.ask(self.operator, request).unwrap(), Answer::Done));
    }

    fn worlds(&mut self, host: Host) -> Vec<(String, usize, usize)> {
        let Ok(Answer::Worlds(all)) = self.ask(host, Request::worlds()) else { panic!() };
        all.into_iter().map(|it| (it.name, it.channels, it.members)).collect()
    }

    fn news(&mut self, host: Host) -> Vec<News> {
        self.net
            .events(host)
            .into_iter()
            .filter_map(|it| if let Event::Directory(it) = it { Some(it) } else { None })
            .collect()
    }

    fn has_true_graph(&self) -> bool {
        let Some(Shape { members, edges, .. }) = self.directory().shape(self.net.channel) else {
            return false;
        };
        let known: BTreeSet<_> =
            edges.iter().map(|it| it.ends.map(|at| members[at].peer)).collect();
        let nodes = self.net.members.iter().map(|&it| self.net.node(it));
        let real = nodes.flat_map(|it| {
            it.neighbours(self.net.channel).iter().map(|&other| [it.peer_id(), other])
        });
        members.len() == self.net.members.len() && known == real.filter(|[a, b]| a < b).collect()
    }

    fn await_true_graph(&mut self) -> std::time::Duration {
        let started = self.net.now();
        while !self.has_true_graph() {
            assert!(self.net.now() - started < secs(60));
            self.net.run_for(millis(250));
        }
        self.net.now() - started
    }

    /// Five islands, each founded while the directory was down, that nothing but a directory would join.
    fn in_islands(peers: usize) -> Self {
        let mut town = Self::new(2, |it| lobby().directory(it).island_search(false));
        town.net.set_keeps_events(false);
        town.net.crash(town.host);
        for _ in 0..5 {
            let founder = town.net.join_through(&[]);
            (1..peers / 5).for_each(|_| _ = town.net.join_through(&[founder]));
        }
        town.net.run_for(secs(45));
        assert_eq!(town.net.graph(town.net.channel).islands(), 5);
        town
    }
}

#[test]
fn five_islands_are_joined_and_a_directory_that_restarts_empty_has_the_true_graph_again() {
    let mut town = Town::in_islands(setting("DIRECTORY_PEERS", 60));
    town.restart();
    let (started, channel) = (town.net.now(), town.net.channel);
    assert!(town.net.run_until(secs(60), |sim| sim.graph(channel).islands() == 1));
    let joined = town.net.now() - started;
    town.net.heal_to(6);
    town.await_true_graph();

    town.restart();
    let rebuilt = town.await_true_graph();
    println!("one channel after {joined:?}; the true graph {rebuilt:?} after a restart");
    assert!(joined < secs(15));
    let talker = town.net.members[0];
    town.net.say(talker, "all of us");
    town.net.assert_all_delivered();
}

#[test]
fn a_partition_that_the_directory_sees_across_is_mended_when_it_ends() {
    let mut town = Town::of(30, |it| lobby().directory(it).island_search(false));
    let (channel, members) = (town.net.channel, town.net.members.clone());
    for (&here, &there) in
        members[..15].iter().flat_map(|it| members[15..].iter().map(move |other| (it, other)))
    {
        town.net.block(here, there);
        town.net.block(there, here);
    }
    town.net.run_for(secs(90));
    assert_eq!(town.directory().summary(channel).unwrap().islands, 2);
    town.net.heal();
    assert!(town.net.run_until(secs(15), |sim| sim.graph(channel).islands() == 1));
}

#[test]
fn members_meet_through_the_directory_alone_and_carry_on_while_it_is_down() {
    let mut town = Town::lobby_of(12);
    town.net.heal_to(6);
    town.await_true_graph();
    assert_eq!(town.worlds(town.operator), [("test".into(), 1, 12)]);
    let (first, before) = (town.net.members[0], town.net.node(town.host).stats().bytes_received);
    town.net.say(first, vec![7; 500_000]);
    town.net.assert_all_delivered();
    assert!(town.net.node(town.host).stats().bytes_received - before < 20_000);

    town.net.crash(town.host);
    town.net.crash(town.net.members[1]);
    town.net.join_through(&[first]);
    town.net.run_for(secs(30));
    town.net.heal_to(6);
    town.net.say(first, "still here");
    town.net.assert_all_delivered();
    assert_eq!(town.news(first), [News::Listed, News::Unlisted(DirectoryError::NoAnswer)]);
}

#[test]
fn join_gives_the_rules_and_first_the_members_with_a_free_link() {
    let mut town = Town::of(9, |it| lobby().directory(it).degree(3).redundancy_lists(false));
    let (stranger, channel) = (town.net.add_behind(None), town.net.channel);
    town.await_true_graph();
    let Ok(Answer::Entry(entry)) = town.ask(stranger, Request::join(channel)) else { panic!() };
    assert_eq!(
        (entry.summary.members, entry.summary.degree, entry.summary.redundancy_lists),
        (9, 3, false)
    );
    let roomy = town.net.members.iter().find(|&&it| town.net.id(it) == entry.members[0].peer());
    assert!(town.net.neighbours(*roomy.unwrap()).len() < 3);
    town.net.spec = entry.spec;
    town.net.enter(stranger, &[]);
    town.net.heal_to(3);
}

#[test]
fn a_dead_link_is_told_from_a_dead_peer() {
    let mut town = Town::lobby_of(12);
    let asker = town.net.members[0];
    let [cut_off, crashed] = [0, 1].map(|at| town.net.neighbours(asker)[at]);
    town.net.block(asker, cut_off);
    town.net.crash(crashed);
    town.net.run_for(secs(20));
    let news = town.news(asker);
    assert!(news.contains(&News::Checked(town.net.id(crashed), Fate::Gone)), "{news:?}");
    // Whichever end gives up first asks, and the other may merely be told that the link is closed.
    let alive = [cut_off, asker].map(|it| News::Checked(town.net.id(it), Fate::Alive));
    assert!(news.contains(&alive[0]) || town.news(cut_off).contains(&alive[1]));
    assert_eq!(town.directory().summary(town.net.channel).unwrap().members, 11);
}

#[test]
fn proofs_and_alerts_are_gathered_and_a_proved_cheat_is_not_listed() {
    let mut town = Town::lobby_of(12);
    let (channel, [witness, suspect, cheat]) =
        (town.net.channel, [0, 1, 2].map(|at| town.net.members[at]));
    let accused = town.net.id(suspect);
    town.net.call(witness, |node, now| node.accuse(now, channel, accused, "too fast")).unwrap();
    town.net.turn(cheat, Some(Cheat::Fork));
    town.net.say(cheat, "two stories");
    town.net.run_for(secs(10));
    for _ in 0..2 {
        let Ok(Answer::Findings(found)) = town.ask(town.operator, Request::findings(channel))
        else {
            panic!()
        };
        assert_eq!(
            Vec::from_iter(found.proofs.iter().map(|it| (it.offender(), it.check(None)))),
            [(town.net.id(cheat), Ok(()))]
        );
        assert!(
            found.alerts.iter().any(|it| (it.witness, it.accused, &*it.note)
                == (town.net.id(witness), accused, "too fast"))
        );
        assert_eq!(town.ask(cheat, Request::join(channel)).unwrap_err(), DirectoryError::Expelled);
        town.restart();
        town.net.run_for(secs(40));
    }
}

#[test]
fn orders_are_obeyed_by_newcomers_too_and_come_only_from_those_entitled() {
    let mut town = Town::lobby_of(13);
    let (channel, [member, outcast]) = (town.net.channel, [0, 1].map(|at| town.net.members[at]));
    let peer = town.net.id(outcast);
    for request in [
        Request::expel(channel, peer),
        Request::set_degree(channel, Some(4)),
        Request::create_world("mine", true),
    ] {
        assert_eq!(town.ask(member, request).unwrap_err(), DirectoryError::NotAllowed);
    }
    assert_eq!(
        town.ask(town.operator, Request::set_degree(channel, Some(2))).unwrap_err(),
        DirectoryError::Invalid
    );
    town.net.turn(outcast, None);
    town.order(Request::expel(channel, peer));
    town.order(Request::set_degree(channel, Some(4)));
    town.order(Request::set_redundancy_lists(channel, Some(false)));
    town.restart();
    let newcomer = town.net.join_through(&[member]);
    town.net.run_for(secs(40));
    town.net.heal_to_among_members(4);
    assert_eq!(town.net.status(outcast), Status::Excluded(Exclusion::Expelled));
    assert!(
        matches!(&town.net.evictions(newcomer)[..], [it] if (it.peer, &it.cause) == (peer, &Cause::Directory))
    );
    town.net.chatter(member, secs(2));
    town.net.assert_all_delivered();
    assert!(
        town.net.members.iter().map(|&it| town.net.stats(it).duplicates).sum::<u64>() > 40 * 13
    );

    town.order(Request::set_degree(channel, None));
    town.net.heal_to_among_members(6);
}

impl Net {
    #[track_caller]
    fn heal_to_among_members(&mut self, degree: usize) {
        self.wait("the degree", |net| {
            net.members.iter().all(|&it| net.neighbours(it).len() == degree)
        });
    }
}

#[test]
fn members_obey_the_directory_of_their_charter_and_no_other() {
    let owner = identity(1);
    let mut town = Town::of(8, |_| lobby().owned(&owner, Terms::default()).unwrap());
    let (channel, first) = (town.net.channel, town.net.members[0]);
    // Each has founded a channel of its own, and has named no directory.
    town.order(Request::create_channel(&town.net.spec.clone()));
    town.order(Request::set_degree(channel, Some(3)));
    town.net.run_for(secs(20));
    assert_eq!((town.directory().summary(channel).unwrap().members, town.news(first)), (0, vec![]));

    let mut terms = Terms::default();
    terms.directory = Some(town.contact);
    for host in town.net.members.clone() {
        town.net.call(host, |node, now| node.amend(now, channel, &owner, terms.clone())).unwrap();
    }
    town.net.wait("one channel of degree 3", |net| {
        net.graph(channel).is_regular(3) && net.graph(channel).islands() == 1
    });
    assert!(town.ask(first, Request::set_degree(channel, Some(4))).is_ok());
    town.net.heal_to(4);

    // Another key at the same address is not that directory.
    town.net.crash(town.host);
    let impostor = Contact::new(identity(7777).peer_id(), town.net.addr(town.operator));
    town.net.call(town.operator, |node, _| node.serve_directory(Directory::default()));
    town.contact = impostor;
    assert_eq!(town.ask(first, Request::worlds()).unwrap_err(), DirectoryError::NoAnswer);
}

#[test]
fn neither_a_moderator_nor_a_stranger_changes_how_a_channel_runs() {
    let mut town = Town::lobby_of(2);
    let (moderator, mut terms) = (town.net.members[1], Terms::default());
    terms.moderators.insert(town.net.id(moderator));
    let owned = lobby().owned(&identity(1), terms).unwrap();
    assert!(town.ask(town.net.members[0], Request::create_channel(&owned)).is_ok());
    for request in
        [Request::create_channel(&owned), Request::expel(owned.id(), identity(9).peer_id())]
    {
        assert_eq!(town.ask(moderator, request).unwrap_err(), DirectoryError::NotAllowed);
    }
    assert_eq!(
        town.ask(moderator, Request::create_channel(&lobby().degree(32))).unwrap_err(),
        DirectoryError::Taken
    );
}

#[test]
fn what_is_restricted_looks_to_the_unadmitted_as_if_it_were_not_there() {
    let invited = |directory| {
        let mut terms = Terms::default();
        (terms.is_invited_only, terms.directory) = (true, Some(directory));
        terms.participants = (1..=3).map(|it| identity(it).peer_id()).collect();
        lobby().owned(&identity(1), terms).unwrap()
    };
    let towns = [
        Town::of(3, invited),
        Town::of(3, |it| lobby().secret(&[7; 16]).directory(it)),
        Town::lobby_of(3),
    ];
    for (kind, mut town) in towns.into_iter().enumerate() {
        let (member, stranger, key) =
            (town.net.members[0], town.net.add_behind(None), town.net.spec.directory_id());
        if kind == 2 {
            town.order(Request::create_world("test", false));
            (1..=3).for_each(|it| town.order(Request::admit("test", identity(it).peer_id(), true)));
            town.order(Request::create_world("test", true));
        }
        assert!(town.net.graph(town.net.channel).is_regular(2));
        assert!(town.ask(member, Request::findings(key)).is_ok());
        assert_eq!(town.worlds(member).len(), usize::from(kind != 1));
        for round in 0..2 {
            assert_eq!(town.worlds(stranger), []);
            assert!(town.directory().worlds().is_empty() && town.directory().shape(key).is_none());
            let probes = [town.net.channel, key].into_iter().flat_map(|id| {
                [
                    Request::join(id),
                    Request::findings(id),
                    Request::postings(id),
                    Request::remove_channel(id),
                    Request::post(id, "a", "b"),
                ]
            });
            for answer in
                town.ask_all(stranger, probes.chain([Request::channels("test")]).collect())
            {
                assert_eq!(
                    answer.unwrap_err(),
                    DirectoryError::Unknown,
                    "kind {kind}, round {round}"
                );
            }
            // Nor does it show when the directory has lost its disk.
            town.disk.clear();
            town.restart();
            town.net.run_for(secs(40));
        }
    }
}

#[test]
fn a_member_that_is_not_admitted_to_a_world_is_told_so_and_meets_nobody() {
    let mut town = Town::lobby_of(0);
    town.order(Request::create_world("test", true));
    town.order(Request::admit("test", identity(1).peer_id(), true));
    let [inside, outside] = [(); 2].map(|()| town.net.join_through(&[]));
    town.net.run_for(secs(30));
    assert_eq!([inside, outside].map(|it| town.net.status(it)), [Status::Alone; 2]);
    assert_eq!(
        [inside, outside].map(|it| town.news(it)),
        [[News::Listed], [News::Unlisted(DirectoryError::Unknown)]]
    );
}

#[test]
fn a_change_is_answered_only_once_it_is_saved_and_long_lists_come_whole() {
    let mut town = Town::lobby_of(0);
    let (contact, asker) = (town.contact, town.net.add_behind(None));
    town.net
        .call(asker, |node, now| {
            node.ask_directory(now, contact, Request::create_channel(&lobby()))
        })
        .unwrap();
    town.net.run_for(secs(5));
    assert!(town.net.call(asker, |node, _| node.poll_directory_answer()).is_none());
    town.save();
    town.net.run_for(secs(1));
    assert!(matches!(
        town.net.call(asker, |node, _| node.poll_directory_answer()),
        Some((_, Ok(Answer::Done)))
    ));

    let more =
        (0..150).map(|it| Request::create_channel(&ChannelSpec::new("test", it.to_string())));
    assert!(town.ask_all(asker, more.collect()).iter().all(Result::is_ok));
    town.restart();
    let Ok(Answer::Channels(all)) = town.ask(asker, Request::channels("test")) else { panic!() };
    assert_eq!(BTreeSet::from_iter(all.into_iter().map(|it| it.name)).len(), 151);
    let other = town.net.add_behind(None);
    assert_eq!(
        town.ask(other, Request::create_channel(&lobby())).unwrap_err(),
        DirectoryError::Taken
    );
    town.order(Request::remove_world("test"));
    assert!(town.disk.is_empty() && town.worlds(asker).is_empty());
}

#[test]
fn requests_past_the_limits_of_size_count_and_rate_are_refused_within_a_second() {
    let mut town = Town::lobby_of(1);
    let (contact, channel, member) = (town.contact, town.net.channel, town.net.members[0]);
    let huge = Request::post(channel, "big", vec![0; MAX_POSTING_SIZE + 1]);
    assert_eq!(
        town.net.call(member, |node, now| node.ask_directory(now, contact, huge)),
        Err(DirectoryError::TooLarge)
    );
    let refused = |town: &mut Town, requests: Vec<Request>| {
        let (started, answers) = (town.net.now(), town.ask_all(member, requests));
        assert!(town.net.now() - started < secs(1));
        BTreeSet::from_iter(
            answers.into_iter().filter_map(|it| it.err().map(|it| format!("{it:?}"))),
        )
    };
    assert_eq!(
        refused(&mut town, vec![Request::post(channel, "x".repeat(256), "y")]),
        ["Invalid".into()].into()
    );
    let named =
        |number: usize| Request::create_channel(&ChannelSpec::new("test", number.to_string()));
    for batch in 0..8 {
        assert!(refused(&mut town, (64 * batch..64 * batch + 64).map(named).collect()).is_empty());
        town.net.run_for(secs(2));
    }
    assert_eq!(refused(&mut town, vec![named(512)]), ["Full".into()].into());
    let flood = (0..3).flat_map(|_| refused(&mut town, vec![Request::remove_world("none"); 200]));
    assert!(flood.collect::<Vec<_>>().contains(&"TooOften".into()));
    town.net.run_for(secs(5));
    assert_eq!(town.worlds(member), [("test".into(), 513, 1)]);
}

#[test]
fn only_a_member_lists_an_auction_only_its_seller_a_picture_and_no_state_goes_back() {
    let mut town = Town::lobby_of(0);
    let (spec, channel) = (town.net.spec.clone(), town.net.channel);
    let [seller, bidder, stranger] = [(); 3].map(|()| town.net.add_behind(None));
    let mut apps = [seller, bidder]
        .map(|it| (it, Auctions::join(&mut town.net.access(it), spec.clone()).unwrap()));
    let run = |town: &mut Town, apps: &mut [(Host, Auctions)]| {
        for _ in 0..100 {
            apps.iter_mut().for_each(|(host, app)| _ = town.net.drive(*host, app));
            town.net.run_for(millis(50));
        }
    };
    let id = apps[0].1.list(&mut town.net.access(seller), Listing::new("a sword", 10, 5)).unwrap();
    run(&mut town, &mut apps);
    let unbid = listings::auction(&apps[1].1, id).unwrap();
    apps[1].1.bid(&mut town.net.access(bidder), id, 15).unwrap();
    let png = listings::Picture::new([&b"\x89PNG"[..], &[0; 300_000]].concat()).unwrap();
    let (bid, picture) = (
        listings::auction(&apps[1].1, id).unwrap(),
        listings::picture(&apps[0].1, id, &png).unwrap(),
    );

    assert_eq!(town.ask(stranger, bid.clone()).unwrap_err(), DirectoryError::NotMember);
    assert!(town.ask(bidder, bid).is_ok());
    for request in [unbid, picture.clone(), Request::post(channel, "junk", "junk")] {
        assert_eq!(town.ask(bidder, request).unwrap_err(), DirectoryError::Rejected);
    }
    assert!(town.ask(seller, picture).is_ok());
    town.restart();
    let listed: Vec<_> =
        town.directory().postings(channel).filter_map(listings::Listed::read).collect();
    assert!(
        matches!(&listed[..], [listings::Listed::Auction(it), listings::Listed::Picture(_, kept)] if it.high.unwrap().amount == 15 && *kept == png)
    );
    assert!(
        matches!(town.ask(stranger, Request::postings(channel)), Ok(Answer::Postings(all)) if all.len() == 1)
    );
}
