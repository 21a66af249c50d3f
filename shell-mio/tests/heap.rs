//! What an idle member holds, with its socket's buffers. `--nocapture` prints the figure.

use std::time::{Duration, Instant};

use relaygrid_mio::{ChannelSpec, Driver, Setup, Status};

#[test]
fn an_idle_member_holds_under_256_kib() {
    let (lobby, started, mut drivers) =
        (ChannelSpec::new("heap", "lobby"), Instant::now(), Vec::<Driver>::new());
    while drivers.len() < 16 {
        let mut driver = Driver::bind(Setup::default().listen(([127, 0, 0, 1], 0).into())).unwrap();
        let channel =
            driver.join(lobby.clone().portals(drivers.first().map(Driver::local_addr))).unwrap();
        drivers.push(driver);
        while drivers.len() > 1
            && drivers.iter().any(|it| it.node().status(channel) != Some(Status::FullyConnected))
        {
            assert!(started.elapsed() < Duration::from_secs(120));
            drivers.iter_mut().for_each(|it| it.poll().unwrap());
        }
    }
    // A socket that has been busy gives its extra buffers back after so many quiet turns.
    (0..512).for_each(|_| drivers.iter_mut().for_each(|it| it.poll().unwrap()));
    let member = drivers.remove(8);
    let kib = -allocation_counter::measure(|| drop(member)).bytes_current >> 10;
    println!("{kib} KiB");
    assert!((1..256).contains(&kib));
}
