//! `relaygrid feed`.

use std::{
    io,
    path::{Path, PathBuf},
    sync::mpsc::{self, TryRecvError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use relaygrid_tokio::{
    Contact, PeerId, PublishError,
    apps::{
        Access,
        feeds::{Feed, FeedError, FeedEvent, FeedMember, Ledger, Plan, Topic},
        listings,
    },
};
use serde_json::json;

use crate::support::{
    app_session::AppSession,
    directory_client::{self, DirectoryArg},
    events, files,
    lines::{Line, lines},
    output,
    parse::{expiry_after, parse_contact, parse_secs},
    settings::{NodeArgs, Portal},
    usage::wrong_call,
};

const SAVE_INTERVAL: Duration = Duration::from_secs(5);
/// Above the largest ledger.
const MAX_LEDGER: usize = 64 << 20;

#[derive(clap::Args)]
pub struct MemberArgs {
    #[command(flatten)]
    directory: DirectoryArg,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(clap::Subcommand)]
pub enum Args {
    /// Sign a new feed, and write the file that its producers and consumers need
    Create {
        name: String,
        /// Where to write it
        file: PathBuf,
        /// The key that owns it
        #[arg(long, value_name = "KEYFILE")]
        operator: PathBuf,
        /// Give a topic or a category its own channel, with producers of its own. Repeatable [default: /]
        #[arg(long, value_name = "TOPIC[=PEER,..]", value_parser = parse_channel)]
        channel: Vec<(Topic, Vec<PeerId>)>,
        /// A peer that may publish in every channel, as the operator may. Repeatable
        #[arg(long, value_name = "PEER")]
        producer: Vec<PeerId>,
        /// Admit only subscribers that have a pass
        #[arg(long)]
        passes: bool,
        /// Have subscribers send a presence note this often
        #[arg(long, value_name = "SECS", value_parser = clap::value_parser!(u32).range(1..=86_400))]
        presence: Option<u32>,
        /// A portal to put in the file. Repeatable
        #[arg(long, value_name = "HOST:PORT")]
        portal: Vec<Portal>,
        /// The directory that members report to and obey
        #[arg(long, value_name = "PEER@HOST:PORT", value_parser = parse_contact)]
        directory: Option<Contact>,
    },
    /// Print the feed's file with a pass for one subscriber
    Pass {
        file: PathBuf,
        subscriber: PeerId,
        #[arg(long, value_name = "KEYFILE")]
        operator: PathBuf,
        /// For how long, which may have decimals
        #[arg(long, value_name = "N", value_parser = |days: &str| parse_secs(&(days.parse::<f64>()? * 86_400.0).to_string()))]
        days: Duration,
    },
    /// Print a feed's channels and producers as JSON
    Show { file: PathBuf },
    /// Publish each line of input under a topic
    Publish {
        file: PathBuf,
        topic: Topic,
        #[command(flatten)]
        node: MemberArgs,
    },
    /// Print the items of these topics and of all under them. / is everything
    Subscribe {
        /// The feed's file, or id:ID of one of its channels in a directory
        file: PathBuf,
        #[arg(required = true, value_name = "TOPIC")]
        topics: Vec<Topic>,
        /// End after this many items
        #[arg(long, value_name = "N")]
        count: Option<u64>,
        #[command(flatten)]
        node: MemberArgs,
    },
    /// Follow every topic, and list each in the directory
    Monitor {
        file: PathBuf,
        #[command(flatten)]
        node: MemberArgs,
    },
    /// Keep the subscribers' presence notes, and print their connected times as they grow
    Meter {
        file: PathBuf,
        /// Where the notes are kept, across runs
        ledger: PathBuf,
        #[command(flatten)]
        node: MemberArgs,
    },
    /// Check a ledger with no network, and print each subscriber's connected seconds
    Totals { ledger: PathBuf },
}

fn parse_channel(text: &str) -> Result<(Topic, Vec<PeerId>)> {
    let (topic, peers) = text.rsplit_once('=').unwrap_or((text, ""));
    Ok((topic.parse()?, peers.split_terminator(',').map(str::parse).collect::<Result<_, _>>()?))
}

fn read_feed(path: &Path) -> Result<Feed> {
    let feed = files::read_text_within(path, 16 << 20).and_then(|text| Ok(text.parse()?));
    feed.with_context(|| format!("cannot use the feed {}", path.display()))
}

fn read_ledger(path: &Path) -> Result<Ledger> {
    let ledger = files::read_text_within(path, MAX_LEDGER).and_then(|text| Ok(text.parse()?));
    ledger.with_context(|| format!("cannot use the ledger {}", path.display()))
}

fn start(
    file: &Path,
    MemberArgs { directory, node }: MemberArgs,
    begin: impl FnOnce(&mut FeedMember, &mut dyn Access) -> Result<(), FeedError>,
) -> Result<AppSession<FeedMember>> {
    let settings = node.load()?;
    let feed = match file.to_str().and_then(directory_client::parse_id) {
        Some(id) => directory_client::visit(&settings, |node| {
            directory_client::feed(node, directory.required(&settings), id)
        })?,
        None => directory.get(&settings).into_iter().fold(read_feed(file)?, Feed::directory),
    };
    let names = feed
        .channels()
        .map(|(topic, invitation)| (invitation.spec().id(), topic.to_string()))
        .collect();
    let mut member = FeedMember::new(feed.portals(settings.portals()?));
    let mut session =
        AppSession::start(&settings, None, |node| Ok(begin(&mut member, node).map(|()| member)?))?;
    session.names = names;
    Ok(session)
}

pub fn run(args: Args) -> Result<()> {
    match args {
        Args::Create {
            name,
            file,
            operator,
            mut channel,
            producer,
            passes,
            presence,
            portal,
            directory,
        } => {
            if channel.is_empty() {
                channel.push((Topic::ROOT, Vec::new()));
            }
            let mut plan =
                directory.into_iter().fold(Plan::new(name).needs_pass(passes), Plan::directory);
            for (topic, own) in channel {
                plan = plan.channel(topic, own.into_iter().chain(producer.iter().copied()));
            }
            let plan = presence
                .into_iter()
                .fold(plan, |plan, secs| plan.presence(Duration::from_secs(secs.into())));
            let feed =
                plan.sign(&files::read_key(&operator)?)?.portals(Portal::addresses(&portal)?);
            files::create_private(&file, &feed.to_text())
        }
        Args::Pass { file, subscriber, operator, days } => {
            let feed = read_feed(&file)?.pass(
                &files::read_key(&operator)?,
                subscriber,
                expiry_after(days)?,
            )?;
            feed.to_text().lines().try_for_each(output::data)
        }
        Args::Show { file } => {
            let feed = read_feed(&file)?;
            let channels = feed.channels().map(|(topic, invitation)| {
                let producers = invitation.charter().map(|charter| charter.terms().participants);
                json!({"topic": topic.as_str(), "producers": producers, "invitation": *invitation.to_text()})
            });
            output::data(json!({
                "name": feed.name(),
                "operator": feed.operator(),
                "presence_secs": feed.presence().map(|interval| interval.as_secs()),
                "channels": Vec::from_iter(channels),
            }))
        }
        Args::Publish { file, topic, node } => {
            let session =
                start(&file, node, |member, node| member.produce(node, &topic).map(drop))?;
            let is_flushed = session.play(|session| publish(session, &topic))?;
            ensure!(is_flushed, "left with items not yet handed on to another member");
            Ok(())
        }
        Args::Subscribe { file, topics, count, node } => {
            let session = start(&file, node, |member, node| {
                topics.into_iter().try_for_each(|topic| member.subscribe(node, topic))
            })?;
            session.play(|session| subscribe(session, count.unwrap_or(u64::MAX))).map(drop)
        }
        Args::Monitor { file, node } => {
            let session = start(&file, node, |member, node| member.subscribe(node, Topic::ROOT))?;
            let feed = session.app.call(|member, _| member.feed().clone());
            let directory =
                feed.channels().find_map(|(_, invitation)| invitation.spec().chosen_directory());
            session.listing_in(directory).play(|session| monitor(session, &feed)).map(drop)
        }
        Args::Meter { file, ledger: path, node } => {
            let ledger = if path.try_exists()? { read_ledger(&path)? } else { Ledger::default() };
            start(&file, node, |member, node| member.meter(node, ledger))?
                .play(|session| meter(session, &path))
                .map(drop)
        }
        Args::Totals { ledger } => {
            let totals = read_ledger(&ledger)?.totals();
            totals.iter().try_for_each(|(peer, total)| {
                output::data(format_args!("{peer} {}", total.as_secs()))
            })
        }
    }
}

fn publish(session: &mut AppSession<FeedMember>, topic: &Topic) -> Result<()> {
    let (tell, input) = mpsc::sync_channel(1024);
    thread::spawn(move || lines(io::stdin().lock()).try_for_each(|line| tell.send(line)));
    let channel = session.app.call(|member, node| member.produce(node, topic))?;
    let channel = session.app.channel(channel).context("the node has stopped")?;
    let (mut held, mut number) = (None, 0);
    while !session.is_stopped() {
        session.poll()?;
        // Until then, the file's charter may be older than this producer's appointment.
        while (session.has_connected || channel.floor() != Some(0)) && !session.is_stopped() {
            let line = match held
                .take()
                .map_or_else(|| input.try_recv(), |line| Ok(Ok(Line::Whole(line))))
            {
                Ok(line) => line.context("cannot read standard input")?,
                Err(TryRecvError::Disconnected) if channel.pending() == Some(0) => return Ok(()),
                Err(_) => break,
            };
            let Line::Whole(line) = line else { bail!("line {} is over 1 MiB", number + 1) };
            match session.app.call(|member, node| member.publish(node, topic, &line)) {
                Err(FeedError::Publish(PublishError::Full(_))) => {
                    held = Some(line);
                    break;
                }
                outcome => {
                    number =
                        outcome.with_context(|| format!("cannot publish line {}", number + 1))?
                }
            }
        }
    }
    Ok(())
}

fn subscribe(session: &mut AppSession<FeedMember>, mut count: u64) -> Result<()> {
    while count > 0 && !session.is_stopped() {
        if let Some(FeedEvent::Item(topic, item)) = session.poll()? {
            let object = json!({"event": "item", "topic": topic.as_str(), "origin": item.origin, "seq": item.seq});
            let text = String::from_utf8_lossy(&item.payload);
            session.print(
                events::with_payload(object, &item.payload),
                format_args!("{topic}: {text}"),
            )?;
            count -= 1;
        }
    }
    Ok(())
}

fn monitor(session: &mut AppSession<FeedMember>, feed: &Feed) -> Result<()> {
    let Some(poster) = session.poster.clone() else {
        wrong_call("the feed names no directory: pass --directory")
    };
    for (number, request) in (1..).zip(listings::feed(feed)) {
        poster.post(format!("channel {number}"), request);
    }
    while !session.is_stopped() {
        if let Some(FeedEvent::Item(topic, _)) = session.poll()?
            && let name = format!("topic {topic}")
            && !poster.has(&name)
            && let Some(request) = listings::topic(feed, &topic)
        {
            poster.post(name, request);
        }
    }
    Ok(())
}

fn meter(session: &mut AppSession<FeedMember>, path: &Path) -> Result<()> {
    let save = |session: &AppSession<FeedMember>| {
        let text = session
            .app
            .call(|member, _| member.ledger().map(Ledger::to_string))
            .unwrap_or_default();
        files::replace(path, &text).with_context(|| format!("cannot write {}", path.display()))
    };
    save(session)?;
    let mut unsaved: Option<Instant> = None;
    let mut step = |session: &mut AppSession<FeedMember>| {
        match session.poll()? {
            Some(FeedEvent::Presence(peer, total)) => {
                unsaved.get_or_insert_with(Instant::now);
                let secs = output::round(total.as_secs_f64(), 3);
                session.print(
                    json!({"event": "presence", "peer": peer, "secs": secs}),
                    format_args!("{peer} {secs}"),
                )?;
            }
            Some(FeedEvent::LedgerFull(peer)) => {
                output::status(format_args!("no room for a note of {peer}; start a new ledger"))
            }
            _ => {}
        }
        unsaved.take_if(|since| since.elapsed() >= SAVE_INTERVAL).map_or(Ok(()), |_| save(session))
    };
    let mut outcome = Ok(());
    while outcome.is_ok() && !session.is_stopped() {
        outcome = step(session);
    }
    save(session).and(outcome)
}
