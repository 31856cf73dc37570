//! `coffer snapshots`.

use coffer_common::escape;

use crate::cli::output::{Table, json, show};
use crate::cli::select::Selection;
use crate::cli::{Context, Exit, Outcome};
use crate::format::id::SnapshotId;
use crate::format::snapshot::Snapshot;

/// Sources beyond this many are counted, not named.
const NAMED_PATHS: usize = 4;

/// List snapshots, oldest first
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coffer snapshots
  coffer snapshots --host web1 --job www --json")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
}

impl Args {
    pub fn run(self, context: &Context) -> Outcome {
        let (console, filter) = (&context.console, self.selection.filter());
        let mut all = context.open()?.snapshots()?;
        all.readable.retain(|(_, snapshot)| filter.matches(snapshot));
        if console.is_json() {
            console.json_row(
                &all.readable.iter().map(|(id, snapshot)| json::snapshot(*id, snapshot)).collect(),
            )?;
        } else {
            let mut table =
                Table::new(["ID", "Time", "Host", "Job", "Tags", ">Files", ">Size", "State", "Paths"]);
            all.readable.iter().for_each(|(id, snapshot)| table.push(row(*id, snapshot)));
            table.print(console)?;
            console.note(show::count(all.readable.len() as u64, "snapshot"));
        }
        for (_, error) in &all.damaged {
            console.error(error);
        }
        Ok(Exit::unless(all.damaged.len() as u64))
    }
}

fn row(id: SnapshotId, snapshot: &Snapshot) -> [String; 9] {
    let mut paths: Vec<_> = snapshot.paths.iter().take(NAMED_PATHS).map(escape::path).collect();
    if snapshot.paths.len() > NAMED_PATHS {
        paths.push(format!("and {} more", snapshot.paths.len() - NAMED_PATHS));
    }
    [
        show::id(id),
        show::time(snapshot.time),
        snapshot.hostname.clone(),
        snapshot.job.clone().unwrap_or_default(),
        snapshot.tags.join(","),
        snapshot.files.to_string(),
        show::bytes(snapshot.bytes),
        if snapshot.is_partial() { "partial" } else { "" }.into(),
        paths.join(", "),
    ]
}
