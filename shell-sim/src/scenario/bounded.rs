//! The numbers in a scenario, which are checked against their limits as they are read.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A whole number within limits.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(try_from = "i64")]
pub struct Count<const MIN: i64, const MAX: i64>(pub usize);

impl<const MIN: i64, const MAX: i64> TryFrom<i64> for Count<MIN, MAX> {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        if !(MIN..=MAX).contains(&value) {
            return Err(format!("{value} is not from {MIN} to {MAX}"));
        }
        Ok(Self(value as usize))
    }
}

/// A number from 0 to a limit.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(try_from = "f64")]
pub struct UpTo<const MAX: u32>(pub f64);

impl<const MAX: u32> TryFrom<f64> for UpTo<MAX> {
    type Error = String;

    fn try_from(value: f64) -> Result<Self, String> {
        if !(0.0..=f64::from(MAX)).contains(&value) {
            return Err(format!("{value} is not from 0 to {MAX}"));
        }
        Ok(Self(value))
    }
}

pub type Share = UpTo<1>;
pub type Secs = UpTo<604_800>;
pub type Millis = UpTo<60_000>;
pub type Kbit = Count<1, 100_000_000>;
pub type MessageSize = Count<0, { relaygrid_core::MAX_MESSAGE_SIZE as i64 }>;

impl Secs {
    pub fn duration(self) -> Duration {
        Duration::from_secs_f64(self.0)
    }
}
