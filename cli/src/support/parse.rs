//! Values that several commands take on the command line.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use relaygrid_tokio::{Contact, RateLimit};

pub fn parse_contact(text: &str) -> Result<Contact> {
    let (peer, host) = text
        .trim()
        .split_once('@')
        .context("write PEER@HOST:PORT, as the directory's portal prints it")?;
    let (peer, addrs) = (peer.parse()?, relaygrid_tokio::resolve(host)?);
    Ok(Contact::new(
        peer,
        *addrs.iter().min_by_key(|addr| addr.is_ipv6()).context("the host has no address")?,
    ))
}

pub fn parse_rate_limit(text: &str) -> Result<RateLimit, &'static str> {
    let numbers: Result<Vec<u32>, _> =
        text.split(',').map(|number| number.trim().parse()).collect();
    match numbers.as_deref() {
        Ok(&[messages, bytes]) => Ok(RateLimit::per_second(messages, bytes)),
        Ok(&[messages, bytes, secs]) => {
            Ok(RateLimit::per_second(messages, bytes).with_burst_secs(secs))
        }
        _ => Err("give two or three whole numbers, such as 60,8000"),
    }
}

/// Seconds, which may have decimals.
pub fn parse_secs(text: &str) -> Result<Duration> {
    let secs = Duration::try_from_secs_f64(text.parse()?).ok();
    secs.filter(|&time| time <= Duration::from_hours(10 * 366 * 24))
        .context("it must be from 0 to ten years")
}

/// The time of day, from the Unix epoch, at which something that lasts for `life` runs out.
pub fn expiry_after(life: Duration) -> Result<Duration> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)? + life)
}
