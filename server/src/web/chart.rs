//! The chart of growth: one bar a day, from zero, for all the repositories on the page together.

use jiff::ToSpan;
use maud::{Markup, html};

use crate::growth::{day, size_on};
use crate::overview::Overview;
use crate::words::bytes;

const DAYS: usize = 60;

pub(super) fn growth(overview: &Overview) -> Markup {
    let total = |day| overview.spaces.iter().map(|space| size_on(&space.growth, day)).sum::<u64>();
    let mut days: Vec<_> =
        day(overview.now).series(-1.day()).take(DAYS).map(|day| (day, total(day))).collect();
    days.reverse();
    let peak = days.iter().map(|(_, size)| *size).max().unwrap_or(0);
    let ((first, from), (_, to)) = (days[0], days[DAYS - 1]);
    html! {
        figure {
            figcaption.dim { "Stored on each of the last " (DAYS) " days; the top line is " (bytes(peak)) }
            div.chart role="img" aria-label={ "From " (bytes(from)) " on " (first) " to " (bytes(to)) " today" } {
                @for (day, size) in &days {
                    @let height = *size as f64 * 100.0 / peak.max(1) as f64;
                    i style=(format!("height:{height:.1}%")) title={ (day) ": " (bytes(*size)) } {}
                }
            }
            div.axis.dim { span { (first) ": " (bytes(from)) } span { "today: " (bytes(to)) } }
        }
    }
}
