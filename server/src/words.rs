//! Sizes, times and spans as people read them.

use jiff::Timestamp;
use jiff::tz::TimeZone;

pub(crate) fn bytes(count: u64) -> String {
    if count < 1024 {
        return format!("{count} B");
    }
    let power = count.ilog(1024);
    let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
    format!("{:.1} {unit}", count as f64 / 1024f64.powi(power as i32))
}

/// In the server's zone, in a form that `--as-of` takes.
pub(crate) fn local_time(time: Timestamp) -> String {
    time.to_zoned(TimeZone::system()).strftime("%F %T").to_string()
}

/// Rounded down to its largest telling unit.
pub(crate) fn span(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

pub(crate) fn ago(time: Option<Timestamp>, now: Timestamp) -> String {
    let seconds = |time| now.duration_since(time).as_secs().max(0).unsigned_abs();
    time.map_or("never".to_owned(), |time| format!("{} ago", span(seconds(time))))
}

/// `1 job`, `2 jobs`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
