//! Reports as CSV that a spreadsheet opens as it is: UTF-8 with a mark, CRLF, plain dates, and no formulas.

use coffer_common::protocol::printable;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::Received;
use crate::storage::Result;

const HEADER: &str = "\u{feff}repository,account,host,job,outcome,started_utc,finished_utc,received_utc,seconds,\
    files_new,files_changed,files_unchanged,errors,bytes_read,bytes_stored,expect_every_seconds\r\n";

/// The header, then a line for each report.
pub(crate) fn lines(reports: impl Stream<Item = Result<Received>>) -> impl Stream<Item = Result<Vec<u8>>> {
    stream::iter([Ok(HEADER.into())]).chain(reports.map_ok(|received| line(&received)))
}

fn line(Received { history, time, report }: &Received) -> Vec<u8> {
    let date = |time: &Timestamp| text(&time.strftime("%F %T").to_string());
    let counts = report.counts;
    let seconds = report.finished.duration_since(report.started).as_secs().max(0).unsigned_abs();
    let names = [&history.repository.to_string(), &history.account, &report.host, &report.job];
    let files = [counts.files_new, counts.files_changed, counts.files_unchanged, counts.errors];
    let numbers = [seconds].into_iter().chain(files).chain([counts.bytes_read, counts.bytes_stored]);
    let fields = (names.into_iter().map(|name| text(name)))
        .chain([report.outcome.as_str().to_owned()])
        .chain([&report.started, &report.finished, time].map(date))
        .chain(numbers.map(|number| number.to_string()))
        .chain([report.expect_every_seconds.map(|every| every.to_string()).unwrap_or_default()]);
    let mut line = Vec::new();
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(&mut line);
    writer.write_record(fields).expect("memory takes every write");
    drop(writer);
    line
}

/// Puts an apostrophe before what would start a formula. That includes after a semicolon, where the
/// spreadsheets of many countries split a line.
fn text(name: &str) -> String {
    let defuse = |part: &str| {
        let first = part.chars().find(|c| !c.is_whitespace() && *c != '"');
        if first.is_some_and(|c| "=+-@＝＋－＠".contains(c)) {
            format!("'{part}")
        } else {
            part.to_owned()
        }
    };
    printable(name).split(';').map(defuse).collect::<Vec<_>>().join(";")
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_never_becomes_a_formula() {
        for (name, cell) in [
            ("web-1", "web-1"),
            ("=1+1", "'=1+1"),
            ("  @SUM(A1)", "'  @SUM(A1)"),
            ("a;-2", "a;'-2"),
            ("\t=1", "\\t=1"),
            ("a\r\n+1", "a\\r\\n+1"),
        ] {
            assert_eq!(super::text(name), cell);
        }
    }
}
