//! Each repository's size, day by day, for the chart on the status page.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use crate::repository::Repository;
use crate::storage::{Result, Storage};

const MOST_SAMPLES: usize = 400;

/// Bytes by UTC day. A day on which nothing changed has no sample.
pub(crate) type Samples = BTreeMap<Date, u64>;

pub(crate) fn day(time: Timestamp) -> Date {
    time.to_zoned(TimeZone::UTC).date()
}

pub(crate) async fn load(storage: &Storage, repository: &Repository) -> Result<Samples> {
    Ok(storage.read_json(&format!("growth/{repository}")).await?.unwrap_or_default())
}

pub(crate) async fn record(storage: &Storage, repository: &Repository, size: u64) -> Result<()> {
    let mut samples = load(storage, repository).await?;
    let today = day(Timestamp::now());
    if size_on(&samples, today) == size {
        return Ok(());
    }
    samples.insert(today, size);
    while samples.len() > MOST_SAMPLES {
        samples.pop_first();
    }
    storage.replace(&format!("growth/{repository}"), &samples).await
}

pub(crate) fn size_on(samples: &Samples, day: Date) -> u64 {
    samples.range(..=day).next_back().map_or(0, |(_, size)| *size)
}
