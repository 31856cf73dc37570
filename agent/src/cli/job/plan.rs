//! Turns a job's options into the library's: reads its lists and compiles its patterns.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use coffer_common::escape;
use coffer_config::agent::Job;
use coffer_config::text::Text;

use super::Task;
use super::child::CommandOutput;
use super::input::Input;
use crate::backup::{Options, Selection, Source};
use crate::cli::{Context, places};
use crate::error::{Error, describe};
use crate::patterns::{Pattern, Patterns};

/// The patterns of `files`, then those given as `origin`, which therefore win.
pub fn patterns(given: &[String], origin: &str, files: &[PathBuf], ignore_case: bool) -> Result<Patterns> {
    let mut all = Vec::new();
    for path in files {
        all.extend(Pattern::from_file(path, &Text::read_list(path)?)?);
    }
    all.extend(given.iter().map(|text| Pattern::new(text, origin)));
    all.iter_mut().for_each(expand_home);
    Ok(Patterns::anywhere(&all, ignore_case)?)
}

/// No shell has seen a pattern that is quoted or comes from a file.
fn expand_home(pattern: &mut Pattern) {
    let at = usize::from(pattern.text.starts_with('!'));
    if pattern.text[at..].starts_with("~/")
        && let Some(home) = places::home()
    {
        let literal = |c| "\\*?[]".contains(c).then_some('\\').into_iter().chain([c]);
        let home: String = home.to_string_lossy().trim_end_matches('/').chars().flat_map(literal).collect();
        pattern.text.replace_range(at..=at, &home);
    }
}

impl Task {
    pub fn options(&self) -> Result<Options> {
        let job = &self.job;
        let origin = |key| self.name.as_ref().map_or(format!("--{key}"), |name| format!("jobs.{name}.{key}"));
        // Also those that turn out not to open.
        let repositories = self.targets.iter().filter_map(|target| target.address.local_path());
        let selection = Selection {
            exclude: patterns(&job.exclude, &origin("exclude"), &job.exclude_file, false)?,
            iexclude: patterns(&job.iexclude, &origin("iexclude"), &[], true)?,
            exclude_caches: job.exclude_caches,
            exclude_if_present: job.exclude_if_present.clone(),
            exclude_larger_than: job.exclude_larger_than.map(|size| size.0),
            ignore_files: job.ignore_file.clone(),
            one_file_system: job.one_file_system,
            own_directories: repositories.map(PathBuf::from).collect(),
        };
        Ok(Options {
            hostname: self.host.clone(),
            tags: job.tag.iter().filter(|tag| !tag.is_empty()).cloned().collect(),
            job: self.name.clone(),
            time: job.time.map(|time| time.0),
            compression: job.compression,
            selection,
            as_path: job.as_path.clone(),
            allow_empty: job.allow_empty,
            dry_run: job.dry_run,
            force: job.force,
            ignore_inode: job.ignore_inode,
            no_extra_verify: job.no_extra_verify,
        })
    }
}

/// The paths to save, or nothing when the source is a stream.
pub fn paths(job: &Job) -> Result<Option<Vec<PathBuf>>> {
    if job.stdin || job.reads_command() {
        return Ok(None);
    }
    let mut paths = job.paths.clone();
    for list in &job.files_from {
        for (number, line) in Text::read_list(list)?.lines() {
            paths
                .extend(listed_path(line).with_context(|| format!("{}, line {number}", escape::path(list)))?);
        }
    }
    anyhow::ensure!(!paths.is_empty(), Error::Usage("the list of files names no path".into()));
    Ok(Some(paths))
}

/// A line is taken literally. Only if nothing has that name are spaces around it dropped, or a `#` at
/// its start taken for a comment.
fn listed_path(line: &[u8]) -> Result<Option<PathBuf>> {
    let [literal, trimmed] = [line, line.trim_ascii()].map(|bytes| Path::new(OsStr::from_bytes(bytes)));
    let cause = match literal.symlink_metadata() {
        Ok(_) => return Ok(Some(literal.into())),
        Err(_) if line.trim_ascii().starts_with(b"#") => return Ok(None),
        Err(_) if trimmed.symlink_metadata().is_ok() => return Ok(Some(trimmed.into())),
        Err(error) => describe(error),
    };
    let hint =
        if literal.to_str().is_none() { "; if the list is in a code page, save it as UTF-8" } else { "" };
    anyhow::bail!("cannot back up {}: {cause}{hint}", escape::path(literal))
}

/// Standard input, or the output of the job's command, which starts now.
pub fn stream(context: &Context, job: &Job) -> Result<Source> {
    let reader: Box<dyn Read + Send> = match job.command_line().split_first() {
        _ if job.dry_run => Box::new(io::empty()),
        Some((program, arguments)) => Box::new(CommandOutput::start(program, arguments, &context.cancel)?),
        None => {
            if io::stdin().is_terminal() {
                context.console.note("reading from the terminal; end with Ctrl-D");
            }
            Box::new(Input(context.cancel.clone()))
        }
    };
    Ok(Source::Stream { name: job.stdin_filename.clone().unwrap_or("stdin".into()), reader })
}
