//! The one set of facts behind the status page, the metrics and the `status` command.

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use crate::growth::{self, Samples};
use crate::quota::{self, Meters};
use crate::reports::{History, Job, State};
use crate::repository::Repository;
use crate::storage::{FAN_OUT, Result, Storage};

pub(crate) struct Overview {
    pub now: Timestamp,
    /// The most urgent first.
    pub jobs: Vec<Job>,
    pub spaces: Vec<Space>,
}

/// What one repository takes up.
pub(crate) struct Space {
    pub repository: Repository,
    pub used: u64,
    pub trash: u64,
    pub quota: Option<u64>,
    pub growth: Samples,
}

impl Space {
    pub(crate) fn percent_of_quota(&self) -> Option<u64> {
        self.quota.map(|quota| self.used.saturating_mul(100) / quota.max(1))
    }
}

impl Overview {
    pub(crate) async fn gather(
        storage: &Storage,
        meters: &Meters,
        repositories: Vec<Repository>,
    ) -> Result<Self> {
        let now = Timestamp::now();
        let look = |repository: Repository| async move {
            let usage = meters.of(&repository).usage(storage, &repository).await?;
            let (used, trash) = (usage.live.total(), usage.trash.total());
            let mut growth = growth::load(storage, &repository).await?;
            growth.insert(growth::day(now), used);
            let (quota, histories) =
                (quota::get(storage, &repository).await?, History::all(storage, &repository).await?);
            Result::Ok((Space { repository, used, trash, quota, growth }, histories))
        };
        let (spaces, histories): (Vec<_>, Vec<_>) =
            stream::iter(repositories).map(look).buffered(FAN_OUT).try_collect().await?;
        let histories: Vec<History> = histories.concat();
        let jobs = stream::iter(histories).map(|history| Job::load(storage, history, now));
        let jobs: Vec<_> = jobs.buffered(FAN_OUT).try_collect().await?;
        let mut jobs: Vec<_> = jobs.into_iter().flatten().collect();
        jobs.sort_by(|a, b| (a.state(), &a.host, &a.name).cmp(&(b.state(), &b.host, &b.name)));
        Ok(Self { now, jobs, spaces })
    }

    pub(crate) fn count(&self, state: State) -> usize {
        self.jobs.iter().filter(|job| job.state() == state).count()
    }

    /// How many jobs have failed or are overdue.
    pub(crate) fn alarms(&self) -> usize {
        self.count(State::Failed) + self.count(State::Overdue)
    }

    pub(crate) fn headline(&self) -> String {
        let jobs = crate::words::count(self.jobs.len(), "job");
        match (self.jobs.len(), self.alarms(), self.count(State::Partial)) {
            (0, ..) => "No job has reported yet".to_owned(),
            (_, 0, 0) => format!("All is well with {jobs}"),
            (_, 0, partial) => format!("{partial} of {jobs} skipped some files"),
            (_, 1, _) => format!("1 of {jobs} needs attention"),
            (_, alarms, _) => format!("{alarms} of {jobs} need attention"),
        }
    }
}
