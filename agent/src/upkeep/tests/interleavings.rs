//! Backups, forgets, holds, prunes, restores, checks and repairs at once, in an order that a seed picks. Actors stall,
//! die, and repeat a create whose reply was lost. No snapshot may ever lack a chunk.
//!
//! `COFFER_TEST_SEEDS` is a count or a range, `FIRST..END`. Object names are random, so a failure prints its calls.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use coffer_common::store::{Entry, Key, Kind, Store, StoreError};
use fastrand::Rng;

use super::scene::{PATIENT, Scene, THOROUGH, begin, finish, read_back};
use super::scheduler::Scheduler;
use crate::error::{Error, Result};
use crate::format::id::SnapshotId;
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::read::Reader;
use crate::repository::Repository;
use crate::upkeep::check::{self, ReadData};
use crate::upkeep::prune::{self, MaxUnused};
use crate::upkeep::repair;

/// The rules of the protocol. The store can take each away, by hiding what the rule depends on.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    /// Backups see no prune log.
    AvoidCondemnedPacks,
    /// Prunes see no leases.
    AwaitLeases,
    /// Tombstones are not stored.
    Tombstone,
    /// A prune's later lists of snapshots repeat its first.
    SecondMark,
    /// A record replaces those that were appended meanwhile.
    NumberedLog,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Backup,
    Prune,
    Forget,
    Hold,
    Restore,
    Check,
    Repair,
}

struct World {
    scene: Scene,
    scheduler: Scheduler,
    without: Option<Rule>,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    calls: Vec<(usize, Role, &'static str, Kind, Option<Key>)>,
    committed: Vec<SnapshotId>,
    forgotten: Vec<SnapshotId>,
    held: Vec<SnapshotId>,
    loss: Option<String>,
    surprise: Option<String>,
}

/// One process, as the store sees it.
struct Actor {
    world: Arc<World>,
    number: usize,
    role: Role,
    rng: Mutex<Rng>,
    calls_to_live: Mutex<u32>,
    first_snapshots: Mutex<Option<Vec<Entry>>>,
}

impl Actor {
    fn call(&self, verb: &'static str, kind: Kind, key: Option<&Key>) -> Result<&dyn Store, StoreError> {
        let mut left = lock(&self.calls_to_live);
        *left = left.checked_sub(1).ok_or_else(|| StoreError::Transient("killed".into()))?;
        self.world.scheduler.pause(self.number, verb != "read" && !matches!(kind, Kind::Index));
        lock(&self.world.history).calls.push((self.number, self.role, verb, kind, key.cloned()));
        Ok(&*self.world.scene.store)
    }

    fn lacks(&self, rule: Rule, role: Role) -> bool {
        self.world.without == Some(rule) && self.role == role
    }

    fn look_for_loss(&self) {
        if let Err(error) = self.world.scene.restore_all() {
            lock(&self.world.history).loss.get_or_insert(error.to_string());
        }
    }
}

impl Store for Actor {
    fn create(&self, key: &Key, body: Bytes) -> Result<(), StoreError> {
        let store = self.call("create", key.kind(), Some(key))?;
        if key.kind() == Kind::Snapshots && self.lacks(Rule::Tombstone, Role::Prune) {
            return Ok(());
        }
        if key.kind() == Kind::Prune && self.lacks(Rule::NumberedLog, Role::Prune) {
            let (first, last) = (key.name().parse().unwrap(), store.list(Kind::Prune)?.len() as u64);
            (last + 1..first)
                .try_for_each(|number| store.create(&Key::prune_record(number), Bytes::new()))?;
            (first..=last).try_for_each(|number| store.delete(&Key::prune_record(number)))?;
        }
        let created = store.create(key, body.clone());
        if key.kind() == Kind::Snapshots && self.role == Role::Backup {
            self.look_for_loss();
        }
        let is_reply_lost = lock(&self.rng).u8(..8) == 0;
        if is_reply_lost { self.create(key, body) } else { created }
    }

    fn read(&self, key: &Key, range: Option<Range<u64>>) -> Result<Vec<u8>, StoreError> {
        self.call("read", key.kind(), Some(key))?.read(key, range)
    }

    fn list(&self, kind: Kind) -> Result<Vec<Entry>, StoreError> {
        let listed = self.call("list", kind, None)?.list(kind)?;
        Ok(match kind {
            Kind::Prune if self.lacks(Rule::AvoidCondemnedPacks, Role::Backup) => Vec::new(),
            Kind::Leases if self.lacks(Rule::AwaitLeases, Role::Prune) => Vec::new(),
            Kind::Snapshots if self.lacks(Rule::SecondMark, Role::Prune) => {
                lock(&self.first_snapshots).get_or_insert(listed).clone()
            }
            _ => listed,
        })
    }

    fn delete(&self, key: &Key) -> Result<(), StoreError> {
        self.call("delete", key.kind(), Some(key))?.delete(key)?;
        if key.kind() == Kind::Packs {
            self.look_for_loss();
        }
        Ok(())
    }
}

/// Few different files, so that backups keep relying on what prunes want to drop.
fn some_files(rng: &mut Rng) -> Vec<u8> {
    (0..5).filter(|_| rng.u8(..5) < 2).collect()
}

fn act(world: &World, role: Role, repository: &Repository, rng: &mut Rng) -> Result<()> {
    let (monitor, history) = (Monitor::silent(), || lock(&world.history));
    match role {
        Role::Backup => {
            let committed = finish(begin(repository)?, &some_files(rng))?;
            history().committed.extend(committed);
        }
        Role::Prune => {
            let max_unused = if rng.u8(..4) == 0 { MaxUnused::Share(1.0) } else { MaxUnused::Bytes(0) };
            let options = prune::Options { max_unused, ..if rng.bool() { THOROUGH } else { PATIENT } };
            match prune::run(repository, &options, &monitor) {
                // The marker of a hold that has lost to a forget looks like that until it is taken back.
                Err(Error::Failed(cause)) if cause.contains("held and missing") => {}
                pruned => _ = pruned?,
            }
        }
        Role::Repair => _ = repair::run(repository, false, &monitor)?,
        Role::Check => {
            let report = check::run(repository, ReadData::None, &monitor)?;
            if !report.is_clean() {
                return Err(Error::Failed(format!("{report:?}")));
            }
        }
        Role::Forget | Role::Hold | Role::Restore => {
            let Some((id, snapshot)) = rng.choice(repository.snapshots()?.readable) else { return Ok(()) };
            if role == Role::Forget {
                history().forgotten.push(id);
                repository.remove_snapshot(id)?;
            } else if role == Role::Hold {
                let held = repository.hold(id).ok().map(|_| id);
                history().held.extend(held);
            } else if let Err(error) = read_back(&Reader::new(repository, &monitor)?, &snapshot) {
                return if world.scene.store.read(&id.key(), None).is_ok() { Err(error) } else { Ok(()) };
            }
        }
    }
    Ok(())
}

fn simulate(seed: u64, without: Option<Rule>) -> (Arc<World>, History) {
    let mut rng = Rng::with_seed(seed);
    let scene = Scene::new(false);
    for _ in 0..rng.u8(1..4) {
        let id = scene.backup(&some_files(&mut rng));
        if rng.u8(..3) > 0 {
            scene.forget(id);
        }
    }
    let mut roles = vec![Role::Backup, Role::Backup, Role::Prune, Role::Prune, Role::Forget];
    roles.extend(rng.choice([
        Role::Backup,
        Role::Prune,
        Role::Hold,
        Role::Restore,
        Role::Check,
        Role::Repair,
    ]));
    let scheduler = Scheduler::new(roles.len(), rng.fork());
    let world = Arc::new(World { scene, scheduler, without, history: Mutex::default() });
    std::thread::scope(|scope| {
        for (number, role) in roles.into_iter().enumerate() {
            let (world, mut rng) = (&world, rng.fork());
            let process = move |rng: &mut Rng| {
                let life = if role == Role::Prune { 100 } else { 20 };
                let actor = Actor {
                    world: world.clone(),
                    number,
                    role,
                    calls_to_live: Mutex::new(if rng.u8(..6) == 0 { rng.u32(..life) } else { u32::MAX }),
                    rng: Mutex::new(rng.fork()),
                    first_snapshots: Mutex::default(),
                };
                match act(world, role, &world.scene.through(Arc::new(actor)), rng) {
                    Ok(()) | Err(Error::Store(StoreError::Transient(_))) => {}
                    Err(error) => lock(&world.history).surprise = Some(format!("{role:?} failed: {error}")),
                }
            };
            scope.spawn(move || {
                world.scheduler.run(number, || (0..rng.u8(1..3)).for_each(|_| process(&mut rng)))
            });
        }
    });
    let history = std::mem::take(&mut *lock(&world.history));
    (world, history)
}

#[test]
fn no_interleaving_loses_anything() {
    let seeds = std::env::var("COFFER_TEST_SEEDS").unwrap_or("500".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let (world, history) = simulate(seed, None);
        let stored = world.scene.keys(Kind::Snapshots);
        let kept = history.committed.iter().filter(|id| !history.forgotten.contains(id));
        let gone = kept.chain(&history.held).find(|id| !stored.contains(&id.key()));
        let gone = gone.map(|id| format!("snapshot {id} has gone"));
        if let Some(failure) = history.loss.or(gone).or(history.surprise) {
            for (number, role, verb, kind, key) in history.calls {
                eprintln!(
                    "{number} {role:?}: {verb} {:.20}",
                    key.map_or(kind.as_str().into(), |key| key.to_string())
                );
            }
            panic!("seed {seed}: {failure}");
        }
        // A hold that dies just after a forget has won leaves its marker, which check rightly reports.
        for id in world.scene.repository.holds().unwrap().iter().filter(|id| !history.held.contains(id)) {
            world.scene.repository.release(*id).unwrap();
        }
        world.scene.assert_one_prune_tidies(&format!("seed {seed}"));
    }
}

#[test]
fn data_is_lost_without_any_one_rule() {
    use Rule::{AvoidCondemnedPacks, AwaitLeases, NumberedLog, SecondMark, Tombstone};
    for rule in [AvoidCondemnedPacks, AwaitLeases, Tombstone, SecondMark, NumberedLog] {
        let seed = (0..20_000).find(|&seed| simulate(seed, Some(rule)).1.loss.is_some());
        println!("without {rule:?}, data is first lost at seed {seed:?}");
        assert!(seed.is_some(), "{rule:?}");
    }
}
