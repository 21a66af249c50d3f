//! `relaygrid join`.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
        mpsc::{self, RecvTimeoutError, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use relaygrid_tokio::{
    Bytes, Cause, Channel, Event, Events, Eviction, Exclusion, JoinError, MAX_MESSAGE_SIZE,
    PublishError, Status,
};

use crate::support::{
    channel_args::ChannelArgs,
    events, files,
    lines::{Line, lines},
    members_file::MembersFile,
    output,
    parse::parse_rate_limit,
    session::Session,
    settings::NodeArgs,
    usage::wrong_call,
};

/// How long a member that is told to stop still tries to hand on and to print its messages.
const GRACE: Duration = Duration::from_secs(3);
const ECHO: Duration = Duration::from_millis(500);
const SAVE_INTERVAL: Duration = Duration::from_secs(5);
const ASK_AGAIN: Duration = Duration::from_secs(60);
/// Keys are free, so a cheat could otherwise fill the disk with proofs against itself.
const MAX_PROOFS: usize = 4096;
/// How soon the printer notices that it is to finish.
const GLANCE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// The channel's name, an invitation, @FILE with one, or id:ID from a directory. It is founded if there is no portal, or the portals know of no member
    #[arg(required_unless_present = "invitation")]
    channel: Option<String>,
    /// Join by the invitation in this file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["channel", "secret_file", "app"])]
    invitation: Option<PathBuf>,
    /// Save each proof of cheating in this folder
    #[arg(long, value_name = "DIR")]
    proofs: Option<PathBuf>,
    /// Keep running after the end of input
    #[arg(long)]
    stay: bool,
    /// Switch redundancy lists off, so that every message floods every link
    #[arg(long)]
    flood: bool,
    /// How many messages and bytes each key may publish a second, and for how many seconds at once (1), unless the charter says
    #[arg(long, value_name = "MESSAGES,BYTES[,SECS]", value_parser = parse_rate_limit)]
    rate_limit: Option<relaygrid_tokio::RateLimit>,
    /// Put this member on the channel's roster
    #[arg(long)]
    roster: bool,
    /// Keep known members in this file, and try them at the next start
    #[arg(long, value_name = "FILE")]
    peers_file: Option<PathBuf>,
    #[command(flatten)]
    place: ChannelArgs,
    #[command(flatten)]
    node: NodeArgs,
}

/// What the other threads tell the main one.
enum News {
    Signal,
    InputEnded(Result<()>),
    Flushed,
    PrintingEnded(Result<()>),
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.node.load()?;
    let spec = match &args.invitation {
        Some(path) => args.place.complete(files::read_invitation(path)?.spec(), &settings)?,
        None => args.place.spec(&args.channel.unwrap_or_default(), &settings)?,
    };
    let mut spec = spec.redundancy_lists(!args.flood).roster(args.roster);
    if let Some(limit) = args.rate_limit {
        spec = spec.rate_limit(limit);
    }
    if let Some(folder) = &args.proofs {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let mut file = args
        .peers_file
        .or(settings.peers_file.clone())
        .map(|path| MembersFile::open(path, spec.id()))
        .transpose()?;
    spec = spec.known_members(file.iter().flat_map(|file| file.members.clone()));
    let (tell, news) = mpsc::channel();
    let on_signal = tell.clone();
    ctrlc::set_handler(move || _ = on_signal.send(News::Signal))?;

    let session = Session::start(&settings, settings.setup(Some(&spec)))?;
    let (channel, events) = match session.node.join(spec) {
        Err(error @ (JoinError::Name { .. } | JoinError::Portal(_))) => wrong_call(error),
        joined => joined?,
    };
    session.announce()?;
    session.report_nat();

    let (quota, skipped) = (Arc::new(OnceLock::new()), Arc::new(AtomicU64::new(0)));
    let (printers_quota, sender, skips) = (quota.clone(), channel.clone(), skipped.clone());
    spawn(&tell, move || {
        Some(News::PrintingEnded(print(
            events,
            settings.json,
            args.proofs.as_deref(),
            &printers_quota,
        )))
    });
    spawn(&tell, move || {
        Some(send_input(&sender, &skips))
            .filter(|outcome| outcome.is_err() || !args.stay)
            .map(News::InputEnded)
    });

    let mut save = || file.iter_mut().try_for_each(|file| file.save(channel.known_members()));
    let first = loop {
        match news.recv_timeout(SAVE_INTERVAL) {
            Ok(first) => break first,
            // The channel matters more than the file, which is tried again at the end.
            Err(_) => _ = save().inspect_err(|error| output::status(format_args!("{error:#}"))),
        }
    };
    let saved = save();

    // What has arrived is printed, and what has been read is handed on, unless a signal cuts it short.
    _ = quota.set(channel.stats().map_or(0, |stats| stats.copies - stats.duplicates));
    let flusher = channel.clone();
    spawn(&tell, move || flusher.flush_blocking().ok().map(|()| News::Flushed));
    let mut is_flushed = !channel.status().is_some_and(|status| status.is_connected());
    let (mut is_printed, mut deadline, mut outcome) = (false, None, Ok(()));
    let mut next = Some(first);
    while let Some(item) = next {
        match item {
            // Some tools send a signal twice, which is not yet impatience.
            News::Signal if deadline.is_some_and(|at| at - GRACE + ECHO < Instant::now()) => break,
            News::Signal => _ = deadline.get_or_insert(Instant::now() + GRACE),
            News::Flushed => is_flushed = true,
            News::InputEnded(result) => outcome = outcome.and(result),
            News::PrintingEnded(result) => (is_printed, outcome) = (true, outcome.and(result)),
        }
        if outcome.is_err() {
            deadline.get_or_insert(Instant::now() + GRACE);
        }
        let patience =
            deadline.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        next = (!(is_flushed && is_printed)).then(|| news.recv_timeout(patience).ok()).flatten();
    }
    let pending = channel.pending().unwrap_or(0);
    session.close()?;

    outcome.and(saved)?;
    ensure!(
        pending == 0,
        "left with {pending} of its messages not yet handed on to another member"
    );
    ensure!(is_printed, "left with messages unprinted, because standard output was not being read");
    match skipped.load(Ordering::Relaxed) {
        0 => Ok(()),
        count => bail!("{count} of the lines were too long to send; split them"),
    }
}

fn spawn(tell: &Sender<News>, work: impl FnOnce() -> Option<News> + Send + 'static) {
    let tell = tell.clone();
    thread::spawn(move || work().map(|news| _ = tell.send(news)));
}

/// A spectator asks for the floor, and waits for it.
fn say(channel: &Channel, line: Bytes) -> Result<()> {
    let mut asked: Option<Instant> = None;
    loop {
        match channel.publish_blocking(line.clone()) {
            Err(PublishError::NoFloor)
                if asked.is_none_or(|at| at.elapsed() > ASK_AGAIN)
                    && channel.ask_for_floor().is_ok() =>
            {
                asked = Some(Instant::now());
                output::status("this member is a spectator, and has asked for the floor");
            }
            Err(PublishError::NoFloor) => thread::sleep(GLANCE),
            outcome => return Ok(outcome.map(drop)?),
        }
    }
}

fn send_input(channel: &Channel, skipped: &AtomicU64) -> Result<()> {
    for (number, line) in (1u64..).zip(lines(io::stdin().lock())) {
        match line.context("cannot read standard input")? {
            Line::Whole(line) => say(channel, line.into())?,
            Line::TooLong => {
                skipped.fetch_add(1, Ordering::Relaxed);
                let limit = format_args!("the limit of {MAX_MESSAGE_SIZE} bytes");
                output::status(format_args!("line {number} is over {limit}, and was not sent"));
            }
        }
    }
    channel.flush_blocking().map_err(|closed| match channel.status() {
        Some(Status::Excluded(why)) => anyhow!(why),
        _ => closed.into(),
    })
}

/// Prints events. Once `quota` is set, it ends when none is waiting or it has printed more messages
/// than that, so that a busy channel cannot keep the program from ending.
fn print(
    mut events: Events,
    json: bool,
    proofs: Option<&Path>,
    quota: &OnceLock<u64>,
) -> Result<()> {
    let (mut printed, mut saved) = (0, 0);
    while quota.get().is_none_or(|&quota| printed <= quota) {
        let is_ending = quota.get().is_some();
        match events.recv_timeout(if is_ending { Duration::ZERO } else { GLANCE }) {
            Ok(event) => {
                printed += u64::from(matches!(event, Event::Message(_) | Event::Latest(_)));
                if let (
                    Event::Evicted(Eviction { peer, cause: Cause::Proof(proof), .. }),
                    Some(folder),
                ) = (&event, proofs.filter(|_| saved < MAX_PROOFS))
                {
                    saved += 1;
                    if saved == MAX_PROOFS {
                        output::status("this is the last proof that is saved");
                    }
                    let path = folder.join(format!("{peer}.proof"));
                    // The channel matters more than the file.
                    _ = files::replace(&path, &proof.to_string()).inspect_err(|error| {
                        output::status(format_args!("cannot write {}: {error:#}", path.display()))
                    });
                }
                events::print(&event, json)?;
                match event {
                    Event::Status(Status::Excluded(Exclusion::Closed)) => break,
                    Event::Status(Status::Excluded(why)) => bail!(why),
                    _ => {}
                }
            }
            Err(RecvTimeoutError::Timeout) if is_ending => break,
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => bail!("the node has stopped"),
        }
    }
    Ok(())
}
