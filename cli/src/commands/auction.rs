//! `relaygrid auction`.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use relaygrid_tokio::apps::{
    auctions::{
        Auction, AuctionError, AuctionEvent, AuctionId, Auctions, Bid, Listing, Phase, Sale, Timing,
    },
    listings::{self, Picture},
};
use serde_json::{Value, json};

use crate::support::{
    app_session::AppSession,
    channel_args::ChannelArgs,
    events, files, output,
    parse::{expiry_after, parse_secs},
    settings::NodeArgs,
    usage::wrong_call,
};

/// How long a connected member waits to hear of an auction: longer than between two beacons.
const SEARCH: Duration = Duration::from_secs(40);

#[derive(clap::Args)]
pub struct Market {
    /// The channel's name, an invitation, @FILE with one, or id:ID from a directory
    channel: String,
    #[command(flatten)]
    place: ChannelArgs,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(clap::Args)]
pub struct Ending {
    /// Write the signed result to this file, for `auction verify`
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum When {
    AtOnce,
    /// After a random delay within the auction's pace
    Random,
    Going,
}

#[derive(clap::Subcommand)]
pub enum Args {
    /// List an item, print its auction's id, and accept the bid that wins
    Sell {
        #[command(flatten)]
        market: Market,
        /// What is for sale
        item: String,
        /// The lowest bid
        #[arg(long, value_name = "N", default_value_t = 1)]
        minimum: u64,
        /// Each bid is the minimum and a whole number of these
        #[arg(long, value_name = "N", default_value_t = 1)]
        increment: u64,
        /// Open the bidding after so long
        #[arg(long, value_name = "SECS", default_value = "0", value_parser = parse_secs)]
        start_in: Duration,
        /// The time from a bid to going, to suppress, to gone
        #[arg(long, value_name = "SECS", default_value = "10", value_parser = parse_secs)]
        pace: Duration,
        /// How long after gone to accept, so that a partition can heal [default: the pace]
        #[arg(long, value_name = "SECS", value_parser = parse_secs)]
        accept_after: Option<Duration>,
        /// A PNG, JPEG, GIF or WebP of up to 2 MiB, for the directory to show
        #[arg(long, value_name = "FILE")]
        picture: Option<PathBuf>,
        #[command(flatten)]
        ending: Ending,
    },
    /// As a seller that has restarted with its --key, accept the bid that wins, or withdraw the item
    Settle {
        #[command(flatten)]
        market: Market,
        auction: AuctionId,
        /// End it with no winner
        #[arg(long)]
        withdraw: bool,
        #[command(flatten)]
        ending: Ending,
    },
    /// Bid once or up to a limit, and follow the auction until it is settled
    Bid {
        #[command(flatten)]
        market: Market,
        auction: AuctionId,
        /// Bid this, once
        #[arg(long, value_name = "N", required_unless_present = "up_to")]
        amount: Option<u64>,
        /// Answer every other bid, up to this
        #[arg(long, value_name = "N")]
        up_to: Option<u64>,
        /// When to answer
        #[arg(long, default_value = "at-once", requires = "up_to")]
        when: When,
        #[command(flatten)]
        ending: Ending,
    },
    /// Follow every auction of a channel without bidding, and list them in its directory
    Watch {
        #[command(flatten)]
        market: Market,
        /// End once this many are settled
        #[arg(long, value_name = "N")]
        count: Option<u64>,
    },
    /// Check a receipt, with no network
    Verify { file: PathBuf },
}

impl Market {
    /// A monitor lists the auctions that it follows in the directory, if there is one.
    fn enter_as(self, is_monitor: bool) -> Result<AppSession<Auctions>> {
        let settings = self.node.load()?;
        let spec = self.place.spec(&self.channel, &settings)?;
        let session = AppSession::start(&settings, Some(&spec), |node| {
            Ok(Auctions::join(node, spec.clone())?)
        })?;
        let is_listable = is_monitor && spec.directory_id() == spec.id();
        Ok(session.listing_in(spec.chosen_directory().filter(|_| is_listable)))
    }
}

impl Ending {
    fn check(&self) -> Result<()> {
        let Some(path) = &self.receipt else { return Ok(()) };
        // A file that cannot be written should not be found out when the auction is over.
        files::create_private(path, "")?;
        Ok(std::fs::remove_file(path)?)
    }

    fn keep(&self, sale: &Sale) -> Result<()> {
        match &self.receipt {
            Some(path) => files::create_private(path, &sale.to_string()),
            None => Ok(()),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    match args {
        Args::Sell {
            market,
            item,
            minimum,
            increment,
            start_in,
            pace,
            accept_after,
            picture,
            ending,
        } => {
            ending.check()?;
            let picture = picture.as_deref().map(read_picture).transpose()?;
            let mut listing = Listing::new(item, minimum, increment);
            (listing.start, listing.pace) = (expiry_after(start_in)?, pace);
            conclude(market.enter_as(true)?, |session| {
                if picture.is_some() && session.poster.is_none() {
                    wrong_call("a picture needs --directory, and a channel that is not private");
                }
                let id = match session.app.call(|app, node| app.list(node, listing)) {
                    Err(error @ AuctionError::Listing) => wrong_call(error),
                    listed => listed?,
                };
                if let Some((poster, picture)) = session.poster.as_ref().zip(picture)
                    && let Some(request) =
                        session.app.call(|app, _| listings::picture(app, id, &picture))
                {
                    poster.post(format!("picture {id}"), request);
                }
                ending.keep(&sell(session, id, accept_after)?)
            })
        }
        Args::Settle { market, auction, withdraw, ending } => {
            ending.check()?;
            conclude(market.enter_as(true)?, |session| {
                let me = session.node.peer_id();
                let sale = follow(session, auction, |session, state| {
                    ensure!(state.seller == me, "the seller is {}; pass its --key", state.seller);
                    let is_due = if withdraw {
                        state.phase != Phase::Settled
                    } else {
                        state.phase == Phase::Gone
                    };
                    let settle = if withdraw { Auctions::withdraw } else { Auctions::accept };
                    if is_due {
                        unless_overtaken(session.app.call(|app, node| settle(app, node, auction)))?;
                    }
                    Ok(())
                })?;
                ensure!(!withdraw || sale.bid().is_none(), "it had already been sold");
                ending.keep(&sale)
            })
        }
        Args::Bid { market, auction, amount, up_to, when, ending } => {
            ending.check()?;
            let mut has_bid = false;
            let place_bid = |session: &AppSession<Auctions>, state: &Auction| {
                if state.phase == Phase::Scheduled || std::mem::replace(&mut has_bid, true) {
                    return Ok(());
                }
                if state.phase == Phase::Settled {
                    output::status("no bid is made, since the auction is over");
                    return Ok(());
                }
                let timing = match when {
                    When::AtOnce => Timing::AtOnce,
                    When::Random => Timing::Within(state.listing.pace),
                    When::Going => Timing::AtGoing,
                };
                Ok(session.app.call(|app, node| {
                    amount.map_or(Ok(()), |amount| app.bid(node, auction, amount))?;
                    up_to.map_or(Ok(()), |limit| app.set_agent(auction, limit, timing))
                })?)
            };
            market
                .enter_as(false)?
                .play(|session| ending.keep(&follow(session, auction, place_bid)?))
                .map(drop)
        }
        Args::Watch { market, count } => {
            let mut left = count.unwrap_or(u64::MAX);
            let watch = |session: &mut AppSession<Auctions>| {
                while left > 0 && !session.is_stopped() {
                    let Some(event) = session.poll()? else { continue };
                    left -= u64::from(matches!(event, AuctionEvent::Settled { .. }));
                    print(session, &event)?;
                }
                Ok(())
            };
            market.enter_as(true)?.play(watch).map(drop)
        }
        Args::Verify { file } => {
            let sale = files::read_text(&file).and_then(|text| Ok(text.parse::<Sale>()?));
            let sale = sale.with_context(|| format!("{} proves nothing", file.display()))?;
            output::data(format_args!(
                "{} {}, by {}",
                sale.auction(),
                outcome(&sale),
                sale.seller()
            ))
        }
    }
}

fn read_picture(path: &std::path::Path) -> Result<Picture> {
    let picture = files::read(path, 2 << 20).and_then(|bytes| Ok(Picture::new(bytes.to_vec())?));
    picture.with_context(|| format!("cannot use the picture {}", path.display()))
}

/// A seller's acceptance must reach others.
fn conclude(
    session: AppSession<Auctions>,
    work: impl FnOnce(&mut AppSession<Auctions>) -> Result<()>,
) -> Result<()> {
    ensure!(session.play(work)?, "the result is signed, but no other member has it");
    Ok(())
}

/// A higher bid may have come since the auction was looked at.
fn unless_overtaken(outcome: Result<(), AuctionError>) -> Result<()> {
    match outcome {
        Err(AuctionError::NotGone | AuctionError::Closed) => Ok(()),
        outcome => Ok(outcome?),
    }
}

fn sell(
    session: &mut AppSession<Auctions>,
    id: AuctionId,
    delay: Option<Duration>,
) -> Result<Sale> {
    let mut gone: Option<(Option<Bid>, Instant)> = None;
    follow(session, id, |session, state| {
        gone.take_if(|(bid, _)| *bid != state.high);
        if state.phase == Phase::Gone
            && gone.get_or_insert((state.high, Instant::now())).1.elapsed()
                >= delay.unwrap_or(state.listing.pace)
        {
            unless_overtaken(session.app.call(|app, node| app.accept(node, id)))?;
        }
        Ok(())
    })
}

/// Prints one auction's events until it is settled, and lets `act` look at it often.
fn follow(
    session: &mut AppSession<Auctions>,
    id: AuctionId,
    mut act: impl FnMut(&AppSession<Auctions>, &Auction) -> Result<()>,
) -> Result<Sale> {
    let mut searching = Instant::now();
    loop {
        ensure!(
            !session.is_stopped(),
            "stopped before auction {id} was settled; its listing and bids stand"
        );
        let event =
            session.poll()?.filter(|event| auction_of(event).is_none_or(|about| about == id));
        if let Some(event) = &event {
            print(session, event)?;
        }
        match session.app.call(|app, _| app.get(id)) {
            Some(auction) => act(session, &auction)?,
            None if !session.has_connected => searching = Instant::now(),
            None => ensure!(
                searching.elapsed() < SEARCH,
                "auction {id} has not been heard of in this channel"
            ),
        }
        match event {
            Some(AuctionEvent::Settled { sale, .. }) => return Ok(sale),
            Some(AuctionEvent::AgentFailed(_, error)) => bail!(error),
            _ => {}
        }
    }
}

fn auction_of(event: &AuctionEvent) -> Option<AuctionId> {
    use AuctionEvent::*;
    Some(match event {
        Listed(auction) => auction.id,
        Opened(id) | Outbid(id) | AgentFailed(id, _) => *id,
        Bid(bid) | Going(bid) | Suppressed(bid) | Reopened(bid) | Gone { bid, .. } => bid.auction,
        Settled { sale, .. } => sale.auction(),
        _ => return None,
    })
}

fn outcome(sale: &Sale) -> String {
    let item = &sale.listing().item;
    sale.bid().map_or(format!("withdrawn: {item:?}"), |bid| {
        format!("sold: {item:?} to {} for {}", bid.bidder, bid.amount)
    })
}

fn print(session: &AppSession<Auctions>, event: &AuctionEvent) -> Result<()> {
    let Some(id) = auction_of(event) else {
        output::status(AuctionError::Crowded);
        return Ok(());
    };
    if let Some(poster) = &session.poster
        && let Some(request) = session.app.call(|app, _| listings::auction(app, id))
    {
        poster.post(format!("auction {id}"), request);
    }
    let of = |bid: &Option<Bid>| bid.map(|bid| json!({"bidder": bid.bidder, "amount": bid.amount}));
    let call = |kind, bid: &Bid| {
        (kind, of(&Some(*bid)).into(), format!("{kind}: {} from {:.8}", bid.amount, bid.bidder))
    };
    let (kind, details, line): (_, Value, _) = match event {
        AuctionEvent::Listed(auction) => {
            let Listing { item, minimum, increment, start, pace, .. } = &auction.listing;
            let details = json!({
                "seller": auction.seller,
                "item": item,
                "minimum": minimum,
                "increment": increment,
                "start": start.as_secs(),
                "pace": pace.as_secs_f64(),
            });
            (
                "listed",
                details,
                format!("listed: {item:?} from {minimum} in steps of {increment}, as {id}"),
            )
        }
        AuctionEvent::Opened(_) => ("opened", json!({}), "opened".into()),
        AuctionEvent::Bid(bid) => call("bid", bid),
        AuctionEvent::Going(bid) => call("going", bid),
        AuctionEvent::Suppressed(bid) => call("suppressed", bid),
        AuctionEvent::Reopened(bid) => {
            ("reopened", of(&Some(*bid)).into(), "reopened by a higher bid".into())
        }
        AuctionEvent::Gone { bid, replaces, .. } => {
            let details =
                json!({"bidder": bid.bidder, "amount": bid.amount, "replaces": of(replaces)});
            ("gone", details, call("gone", bid).2 + ", if the seller accepts")
        }
        AuctionEvent::Settled { sale, replaces, .. } => {
            let (bidder, amount) = sale.bid().map(|bid| (bid.bidder, bid.amount)).unzip();
            let details = json!({"bidder": bidder, "amount": amount, "replaces": of(replaces), "receipt": sale.to_string()});
            (if bidder.is_some() { "sold" } else { "withdrawn" }, details, outcome(sale))
        }
        AuctionEvent::Outbid(_) => {
            ("outbid", json!({}), "outbid: the bidding has passed the limit".into())
        }
        _ => return Ok(()),
    };
    let mut object = json!({"event": kind, "auction": id.to_string()});
    events::merge(&mut object, &details);
    session.print(object, format_args!("{id:.8} {line}"))
}
