//! `coffer dump`.

use std::io::{BufRead, Write};
use std::path::PathBuf;

use anyhow::Context as _;
use coffer_common::escape;

use crate::cli::output::file::OutputFile;
use crate::cli::output::show;
use crate::cli::select::{Selection, SnapshotPath};
use crate::cli::{Context, Exit, Outcome};
use crate::format::tree::Node;
use crate::read::{FileView, Reader};

/// Write a stored file to standard output
#[derive(clap::Args)]
#[command(after_help = "Examples:
  coffer dump latest /etc/fstab
  coffer dump latest --job database /postgres.sql | psql")]
pub struct Args {
    /// An id, the start of one, or `latest`
    #[arg(value_name = "SNAPSHOT")]
    place: SnapshotPath,
    /// The file, by its path in the snapshot
    path: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

impl Args {
    pub fn run(self, context: &Context) -> Outcome {
        let repository = context.open()?;
        let (_, snapshot) = self.selection.find(&repository, &self.place.snapshot)?;
        let reader = Reader::new(&repository, &context.progress_bar("dump"))?;
        let path = self.place.join(&self.path.unwrap_or_default());
        let entry = reader.require(&snapshot.root, &path)?;
        let Node::File(pieces) = &entry.node else {
            anyhow::bail!("{} is a {}, not a file", escape::path(&path), show::kind(&entry.node).0);
        };
        let (mut view, mut out) = (FileView::new(&reader, pieces), OutputFile::create(None)?.writer()?);
        loop {
            context.proceed()?;
            let bytes = view.fill_buf().with_context(|| escape::path(&path))?;
            let length = bytes.len();
            if length == 0 {
                return Ok(Exit::Done);
            }
            out.write_all(bytes).context("cannot write to standard output")?;
            view.consume(length);
        }
    }
}
