//! A directory on real sockets, asked through the handles and from a game loop.

use std::time::Instant;

use relaygrid_conformance::PATIENCE;
use relaygrid_mio::Driver;
use relaygrid_tokio::{
    directory::{Answer, Directory, DirectoryError, Request},
    *,
};

use crate::handles::{lobby, loopback, next_message, on_both_shells};

#[test]
fn a_game_loop_finds_a_lobby_in_a_directory_and_is_heard_there() {
    on_both_shells(|spawn| {
        let (server, host) = (spawn(loopback().config(Config::directory())), spawn(loopback()));
        let directory = Contact::new(server.peer_id(), server.local_addr());
        let create = || host.ask_directory_blocking(directory, Request::create_channel(&lobby()));
        assert_eq!(create().unwrap_err(), DirectoryError::NotADirectory);

        server.serve_directory(Directory::restore([[0u8; 0]; 0]).unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| server.confirm_saved(server.take_unsaved_blocking().unwrap()));
            assert!(matches!(create(), Ok(Answer::Done)));
        });
        let (_channel, mut events) = host.join(lobby().directory(directory)).unwrap();

        let (mut driver, started) = (Driver::bind(loopback()).unwrap(), Instant::now());
        driver.ask_directory(directory, Request::channels("conformance")).unwrap();
        let mut joined = None;
        while joined.is_none_or(|it| driver.pending(it) != Some(0)) {
            assert!(started.elapsed() < PATIENCE);
            driver.poll().unwrap();
            match driver.poll_directory_answer().map(|(_, answer)| answer.unwrap()) {
                Some(Answer::Channels(all)) => {
                    _ = driver.ask_directory(directory, Request::join(all[0].id)).unwrap()
                }
                Some(Answer::Entry(entry)) => {
                    let channel = *joined.insert(driver.join(entry.spec).unwrap());
                    driver.publish(channel, "found you").unwrap();
                }
                _ => std::thread::yield_now(),
            }
        }
        assert_eq!(next_message(&mut events).payload, "found you");
        assert_eq!(server.view_directory(|it| it.worlds()[0].members), Some(2));
    });
}
