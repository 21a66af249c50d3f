//! The calls that only the game loop's driver has.

use std::time::Instant;

use relaygrid_conformance::PATIENCE;
use relaygrid_mio::*;

use crate::handles::{lobby, loopback};

#[test]
fn a_driver_sends_to_a_neighbour_and_closes_with_its_confirmation() {
    let other = spawn(loopback()).unwrap();
    let (_channel, mut events) = other.join(lobby()).unwrap();
    let mut driver = Driver::bind(loopback()).unwrap();
    let (game, started) =
        (driver.join(lobby().portal(other.local_addr())).unwrap(), Instant::now());
    driver.set_degree(game, 3).unwrap();
    while driver.send_to(game, other.peer_id(), "psst").is_err() {
        assert!(started.elapsed() < PATIENCE);
        driver.poll().unwrap();
    }
    while !matches!(events.try_recv(), Some(Event::Direct(direct)) if direct.payload == "psst") {
        assert!(started.elapsed() < PATIENCE);
        driver.poll().unwrap();
    }
    driver.close().unwrap();
    // Had it just gone silent, the other would be seeking it.
    while events.recv_timeout(PATIENCE).unwrap() != Event::Status(Status::Alone) {}
}
