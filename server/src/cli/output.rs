//! Results go to standard output and all else to standard error. Neither panics on a closed pipe.

use std::fmt::Display;
use std::io::Write;

use anyhow::{Context, Result};
use coffer_common::protocol::printable;

/// A longer cell sticks out, rather than pushing its whole column aside.
const WIDEST: usize = 64;

pub(super) fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut out = std::io::stdout();
    out.write_all(bytes.as_ref()).and_then(|()| out.flush()).context("cannot write to standard output")
}

pub(super) fn note(line: impl Display) {
    let _ = std::io::stderr().write_all(format!("{line}\n").as_bytes());
}

pub(super) fn json(value: &impl serde::Serialize) -> Result<()> {
    print(crate::storage::to_json(value))
}

/// Aligned columns, with control characters escaped.
pub(super) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = rows.into_iter().map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = [header.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).filter(|width| *width <= WIDEST).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    print(rows.iter().map(line).collect::<String>())
}
