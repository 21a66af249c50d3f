//! Files reach every receiver whole, by broadcast or from whoever has them.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use relaygrid_sim::{apps::files::*, *};

use crate::{cast::Cast, net::*};

type Team = Cast<Files<Memory>>;

const MIB: usize = 1 << 20;

fn content(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    ChaCha8Rng::seed_from_u64(size as u64).fill_bytes(&mut bytes);
    bytes
}

impl Team {
    fn of(seed: u64, network: Network, receivers: usize) -> (Self, Host, Vec<Host>) {
        let mut team = Self::new(seed, network);
        let spec = team.spec();
        let publisher = team.add(|node| Files::join(node, spec, Memory::new(0)).unwrap());
        team.run_for(secs(3));
        let receivers = (0..receivers).map(|_| team.add_receiver()).collect();
        team.wait_for_one_graph(lobby().id());
        team.run_for(secs(5));
        (team, publisher, receivers)
    }

    fn add_receiver(&mut self) -> Host {
        let host = self.add_host();
        self.receive_in(host, Memory::new(1 << 30));
        host
    }

    fn receive_in(&mut self, host: Host, store: Memory) {
        let spec = self.spec();
        self.start(host, |node| Files::join(node, spec, store).unwrap().receive(32 << 20));
    }

    fn send(&mut self, host: Host, name: &str, size: usize) {
        self.call(host, |files, _| {
            let file = files.store().add(content(size));
            files.publish(name, size as u64, file).unwrap();
        });
    }

    fn saved(&self, host: Host) -> Vec<FileInfo> {
        let info = |it: &FileEvent<_>| {
            if let FileEvent::Saved { info, .. } = it { Some(info.clone()) } else { None }
        };
        self.told(host).iter().filter_map(info).collect()
    }

    fn done(&self, host: Host) -> usize {
        let done = |it: &FileEvent<_>| {
            if let FileEvent::Progress { done, .. } = it { Some(*done) } else { None }
        };
        self.told(host).iter().rev().find_map(done).unwrap_or(0) as usize
    }

    fn errors(&self, host: Host) -> Vec<FileError<MemoryFull>> {
        let error = |it: &FileEvent<_>| {
            if let FileEvent::Failed { error, .. } = it { Some(error.clone()) } else { None }
        };
        self.told(host).iter().filter_map(error).collect()
    }

    #[track_caller]
    fn assert_saved(&mut self, hosts: &[Host], count: usize) {
        self.wait("the files", |team| hosts.iter().all(|&it| team.saved(it).len() == count));
        for &host in hosts {
            for info in self.saved(host) {
                assert!(self.call(host, |files, _| files.store().get(info.id).unwrap()
                    == content(info.size as usize)));
            }
        }
    }
}

fn line() -> Network {
    Network::default().bandwidth(20_000_000)
}

#[test]
fn a_publishers_upload_does_not_grow_with_its_audience_and_it_learns_who_holds_the_file() {
    let [few, many] = [20, 60].map(|audience| {
        let (mut team, publisher, receivers) = Team::of(1, Network::default(), audience);
        team.send(publisher, "map", 3 * MIB);
        team.assert_saved(&receivers, 1);
        team.wait("every holder", |team| {
            team.told(publisher)
                .iter()
                .any(|it| matches!(it, FileEvent::Holders { count, .. } if *count == audience))
        });
        team.sim.node(publisher).stats().bytes_sent as f64 / (3 * MIB) as f64
    });
    println!("the publisher sent {few:.2} copies to 20, and {many:.2} to 60");
    assert!(few.max(many) < 6.3, "at most one for each neighbour");
}

#[test]
fn a_latecomer_gets_many_files_of_every_awkward_size_after_their_publisher_has_gone() {
    let (mut team, publisher, receivers) = Team::of(2, Network::default().loss(0.02), 3);
    let sizes = [0, 1, 61_439, 61_440, 61_441, MIB].into_iter().chain(2..100);
    sizes.for_each(|size| team.send(publisher, &format!("größe {size} 大小"), size));
    team.assert_saved(&receivers, 104);
    team.crash(publisher);
    let latecomer = team.add_receiver();
    team.assert_saved(&[latecomer], 104);
}

#[test]
fn a_receiver_that_crashed_halfway_fetches_only_what_it_lacks_or_has_damaged() {
    let (mut team, publisher, receivers) = Team::of(3, line(), 2);
    team.send(publisher, "replay", 8 * MIB);
    team.wait("half", |team| team.done(receivers[0]) > 4 * MIB);
    let mut store = team.crash(receivers[0]).store().clone();
    store.write(&mut 0, 100_000, b"damage").unwrap();
    team.assert_saved(&receivers[1..], 1);
    team.crash(publisher);
    team.sim.restart(receivers[0]);
    team.receive_in(receivers[0], store);
    team.assert_saved(&receivers, 1);
    assert!(team.sim.node(receivers[0]).stats().bytes_received < 5 * MIB as u64);
}

#[test]
fn a_latecomer_with_no_neighbour_that_has_the_file_gets_it_through_the_channel() {
    let (mut team, publisher, holders) = Team::of(4, Network::default(), 1);
    team.send(publisher, "mod", MIB);
    team.assert_saved(&holders, 1);
    team.crash(publisher);
    for _ in 0..30 {
        let (host, spec) = (team.add_host(), team.spec());
        team.sim.join(host, spec).unwrap();
    }
    team.run_for(secs(20));
    let is_far = |team: &Team, host| {
        !team.sim.node(host).neighbours(lobby().id()).contains(&team.id(holders[0]))
    };
    let latecomer = team.add_receiver();
    team.assert_saved(&[latecomer], 1);
    assert!(is_far(&team, latecomer));
}

#[test]
fn a_file_that_is_too_large_has_no_room_or_has_changed_is_reported_and_others_still_come() {
    let (mut team, publisher, receivers) = Team::of(5, line(), 1);
    let (cramped, strict, spec) = (team.add_host(), team.add_host(), team.spec());
    team.receive_in(cramped, Memory::new(1000));
    team.start(strict, |node| Files::join(node, spec, Memory::new(1 << 30)).unwrap().receive(1000));
    team.send(publisher, "large", 1001);
    team.send(publisher, "small", 1000);
    team.assert_saved(&[cramped, strict], 1);
    team.assert_saved(&receivers, 2);
    assert!(matches!(team.errors(cramped)[..], [FileError::Store(_)]));
    assert_eq!(team.errors(strict), [FileError::TooLarge { size: 1001, limit: 1000 }]);

    team.send(publisher, "edited", 8 * MIB);
    team.wait("a start", |team| team.done(receivers[0]) > 1001);
    team.call(publisher, |files, _| files.store().write(&mut 2, 8 * MIB as u64 - 1, b"!")).unwrap();
    team.wait("the error", |team| team.errors(publisher) == [FileError::Changed]);
    assert_eq!(team.saved(receivers[0]).len(), 2);
}

#[test]
fn a_signed_name_that_would_leave_the_folder_and_a_piece_that_is_wrong_are_refused() {
    let (mut team, publisher, receivers) = Team::of(6, line(), 1);
    let (channel, me) = (lobby().id(), team.id(publisher));
    for name in ["../x", "/etc/x", "a\\b", "..", "", "\x1b[2J"] {
        assert_eq!(
            team.call(publisher, |files, _| files.publish(name, 0, 0)),
            Err(FileError::Name)
        );
        let manifest =
            [&channel.as_bytes()[..], me.as_bytes(), &[name.len() as u8], name.as_bytes(), &[0, 0]]
                .concat();
        let signature = team.sim.node(publisher).sign("relaygrid files 1 manifest", &manifest);
        team.sim
            .publish(publisher, channel, [b"\xffF1\0", &manifest[..], &signature].concat())
            .unwrap();
    }
    team.wait("six refusals", |team| team.errors(receivers[0]) == vec![FileError::Name; 6]);

    let (vandal, spec) = (team.add_host(), team.spec());
    team.sim.join(vandal, spec).unwrap();
    team.run_for(secs(5));
    team.send(publisher, "map", 4 * MIB);
    team.wait("a start", |team| team.done(receivers[0]) > 0);
    let Some(FileEvent::Incoming(info)) = team.told(receivers[0]).get(6) else {
        panic!("no manifest")
    };
    let id =
        data_encoding::BASE32_NOPAD.decode(info.id.to_string().to_uppercase().as_bytes()).unwrap();
    team.sim
        .publish(vandal, channel, [b"\xffF1\x01", &id[..], &[68], &[0; 61_440]].concat())
        .unwrap();
    team.assert_saved(&receivers, 1);
}

#[test]
fn chat_between_the_same_nodes_is_not_stuck_behind_a_file() {
    let (mut team, publisher, receivers) = Team::of(7, line(), 3);
    let chat = ChannelSpec::new("test", "chat").portal(team.sim.addr(publisher));
    team.sim.join(publisher, ChannelSpec::new("test", "chat")).unwrap();
    receivers.iter().for_each(|&host| _ = team.sim.join(host, chat.clone()).unwrap());
    team.run_for(secs(5));
    team.send(publisher, "film", 16 * MIB);
    let mut slowest = secs(0);
    while team.saved(receivers[0]).is_empty() {
        let copies = |team: &Team, host| {
            let stats = team.sim.node(host).channel_stats(chat.id()).unwrap();
            stats.copies - stats.duplicates
        };
        let before = copies(&team, receivers[0]);
        team.sim.publish(publisher, chat.id(), "hello").unwrap();
        slowest = slowest.max(
            team.wait("the line", |team| receivers.iter().all(|&it| copies(team, it) > before)),
        );
    }
    println!("the slowest line took {slowest:?}");
    assert!(slowest < secs(1));
}

#[test]
fn garbled_messages_harm_no_file() {
    let (mut team, publisher, receivers) = Team::of(8, line(), 2);
    let (vandal, spec) = (team.add_host(), team.spec());
    team.sim.join(vandal, spec).unwrap();
    team.run_for(secs(3));
    team.send(publisher, "map", 2 * MIB);
    assert!(team.garble(vandal, secs(10)) > 1000);
    team.assert_saved(&receivers, 1);
}
