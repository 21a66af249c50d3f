//! How long a line of chat takes between four nodes on loopback, idle and while they share a large file.

use std::{
    error::Error,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use relaygrid_mio::{
    apps::{Output, files::*},
    *,
};

const SIZE: u64 = 256 << 20;

fn main() -> Result<(), Box<dyn Error>> {
    let setup = Setup::default().listen("127.0.0.1:0".parse()?);
    let publisher = spawn(setup.clone())?;
    let spec = |name| ChannelSpec::new("bench", name);
    let (chat, _) = publisher.join(spec("chat"))?;
    let mut sender = publisher.run(|node| Files::join(node, spec("files"), Memory::new(0)))?;

    let ((heard, hearings), (saved, savings)) = (mpsc::channel(), mpsc::channel());
    for _ in 0..3 {
        let (node, portal) = (spawn(setup.clone())?, publisher.local_addr());
        let (channel, mut events) = node.join(spec("chat").portal(portal))?;
        let mut files = node.run(|node| {
            Files::join(node, spec("files").portal(portal), Memory::new(SIZE))
                .map(|files| files.receive(SIZE))
        })?;
        channel.connected_blocking()?;
        let (heard, saved) = (heard.clone(), saved.clone());
        thread::spawn(move || {
            let events = std::iter::from_fn(|| events.recv_blocking());
            events
                .filter(|event| matches!(event, Event::Message(_)))
                .try_for_each(|_| heard.send(()))
        });
        thread::spawn(move || {
            let outputs = std::iter::from_fn(|| files.recv_blocking());
            outputs
                .filter(|output| matches!(output, Output::App(FileEvent::Saved { .. })))
                .try_for_each(|_| saved.send(()))
        });
    }
    let report = |label: &str, goes_on: &mut dyn FnMut(usize) -> bool| {
        let mut times = Vec::new();
        while goes_on(times.len()) {
            let sent = Instant::now();
            chat.publish_blocking("hello")?;
            hearings.iter().take(3).for_each(drop);
            times.push(sent.elapsed());
            thread::sleep(Duration::from_millis(10));
        }
        times.sort();
        let (lines, median, slowest) =
            (times.len(), times[times.len() / 2], times[times.len() - 1]);
        println!(
            "{label}: {lines} lines reached all three in {median:.1?}, and the slowest in {slowest:.1?}"
        );
        Ok::<_, PublishError>(())
    };
    report("idle", &mut |lines| lines < 100)?;

    sender.call(|files, _| {
        let file = files.store().add(vec![7; SIZE as usize]);
        files.publish("large", SIZE, file)
    })?;
    thread::spawn(move || while sender.recv_blocking().is_some() {});
    let mut done = 0;
    Ok(report("beside the file", &mut |_| {
        done += savings.try_iter().count();
        done < 3
    })?)
}
