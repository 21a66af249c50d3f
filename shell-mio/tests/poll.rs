//! What one poll does with a backlog.

use std::{net::UdpSocket, time::Duration};

use relaygrid_mio::{Driver, Setup};

/// More than one turn reads, and less than a socket's buffer holds.
const BACKLOG: u64 = 200;

#[test]
fn a_poll_that_runs_out_of_time_says_so_and_one_that_has_time_reads_everything() {
    let mut driver = Driver::bind(Setup::default().listen("127.0.0.1:0".parse().unwrap())).unwrap();
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    for _ in 0..BACKLOG {
        stranger.send_to(b"junk", driver.local_addr()).unwrap();
    }

    driver.poll_for(Duration::ZERO).unwrap();
    assert!(driver.has_more());
    assert!((1..BACKLOG).contains(&driver.node().stats().datagrams_received));

    driver.poll_for(Duration::MAX).unwrap();
    assert!(!driver.has_more());
    assert_eq!(driver.node().stats().datagrams_received, BACKLOG);
}
