//! What an idle member holds, with its socket's buffers. `--nocapture` prints the figure.

use std::time::{Duration, Instant};

use relaygrid_mio::{ChannelSpec, Driver, Setup, Status};

/// A member that has an acknowledgement to send or to wait for is due sooner.
const IDLE: Duration = Duration::from_millis(150);

#[test]
fn an_idle_member_holds_under_256_kib() {
    let lobby = ChannelSpec::new("heap", "lobby");
    let started = Instant::now();
    let poll_all = |drivers: &mut [Driver]| {
        assert!(started.elapsed() < Duration::from_secs(120));
        for driver in drivers {
            driver.poll().unwrap();
        }
    };
    let mut drivers = Vec::<Driver>::new();
    while drivers.len() < 16 {
        let mut driver = Driver::bind(Setup::default().listen(([127, 0, 0, 1], 0).into())).unwrap();
        let channel =
            driver.join(lobby.clone().portals(drivers.first().map(Driver::local_addr))).unwrap();
        drivers.push(driver);
        let is_regular =
            |driver: &Driver| driver.node().status(channel) == Some(Status::FullyConnected);
        while drivers.len() > 1 && !drivers.iter().all(is_regular) {
            poll_all(&mut drivers);
        }
    }
    // A socket that has been busy gives its extra buffers back after so many quiet turns.
    let mut idle_turns = 0;
    while idle_turns < 512 {
        poll_all(&mut drivers);
        if drivers[8].timeout().is_none_or(|timeout| timeout > IDLE) {
            idle_turns += 1;
        }
    }
    let member = drivers.remove(8);
    let kib = -allocation_counter::measure(|| drop(member)).bytes_current >> 10;
    println!("{kib} KiB");
    assert!((1..256).contains(&kib));
}
