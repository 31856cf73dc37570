//! Quotas and full disks: they stop backups with a clear message, and never stop the way out.

use coffer_common::store::{DirStore, Key, Kind, Store, StoreError};

use crate::fixture_server::{Login, Server, put};
use crate::harness::{Sandbox, noise};

const MIB: usize = 1 << 20;

fn full<T>(result: Result<T, StoreError>) -> bool {
    matches!(result, Err(StoreError::Full(_)))
}

/// Stores packs, each size until it no longer fits, and returns the first.
fn fill(store: &dyn Store) -> Key {
    let first = put(store, Kind::Packs, 0, MIB).unwrap();
    for size in [MIB, 4096] {
        assert!((1..1000).any(|seed| full(put(store, Kind::Packs, seed, size))));
    }
    first
}

/// What forget and prune write.
fn assert_upkeep_works(store: &dyn Store, pack: &Key) {
    assert_eq!(store.read(pack, None).unwrap().len(), MIB);
    store.create(&Key::prune_record(1), noise(1, 100_000).into()).unwrap();
    for kind in [Kind::Snapshots, Kind::Leases, Kind::Index] {
        put(store, kind, 1, 500).unwrap();
    }
    assert!(full(put(store, Kind::Packs, 5000, 4096)), "packs took the room of upkeep");
    store.create(&Key::prune_record(2), noise(2, 100_000).into()).unwrap();
    store.delete(pack).unwrap();
}

#[test]
fn a_quota_holds_under_parallel_uploads_and_across_a_restart() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox);
    let store = server.user("r", &["--quota", "5M"]).store();
    let stored: Vec<_> = std::thread::scope(|scope| {
        let store = &*store;
        let uploads: Vec<_> =
            (0..24).map(|seed| scope.spawn(move || (seed, put(store, Kind::Packs, seed, MIB)))).collect();
        uploads
            .into_iter()
            .map(|upload| upload.join().unwrap())
            .filter(|(_, result)| !full(result.clone()))
            .collect()
    });
    // While a count runs, a finished upload may be counted twice; the room shows again afterwards.
    assert!((1..=5).contains(&stored.len()) && stored.iter().all(|(_, result)| result.is_ok()));
    server.restart();
    assert!((100..106).any(|seed| full(put(&*store, Kind::Packs, seed, MIB))));
    assert_eq!(store.list(Kind::Packs).unwrap().len(), 5);
    put(&*store, Kind::Packs, stored[0].0, MIB).expect("a repeated upload needs no room");
    server.command(["quota", "r", "none"]).ok();
    put(&*store, Kind::Packs, 200, MIB).unwrap();
}

#[test]
fn at_the_quota_an_admin_can_prune_and_an_append_account_can_write_nothing() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let admin = server.user("r", &["--quota", "2M"]).store();
    let append = server.user("cron", &["--repository", "r", "--role", "append"]).store();
    let pack = fill(&*append);
    for kind in [Kind::Packs, Kind::Index, Kind::Snapshots, Kind::Leases] {
        assert!(full(put(&*append, kind, 9, 0)), "{kind:?}");
    }
    assert_upkeep_works(&*admin, &pack);
    put(&*append, Kind::Packs, 9, MIB / 2).unwrap();
}

#[test]
fn uploading_and_deleting_in_a_loop_cannot_fill_the_disk() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let store = server.user("r", &["--quota", "2M"]).store();
    for seed in 0..4 {
        store.delete(&put(&*store, Kind::Packs, seed, MIB).unwrap()).unwrap();
    }
    assert!(put(&*store, Kind::Packs, 4, MIB).unwrap_err().to_string().contains("4.0 MiB in the trash"));
    server.command(["trash", "purge"]).ok().prints("4 objects, 4.0 MiB");
    put(&*store, Kind::Packs, 4, MIB).unwrap();
}

#[test]
fn the_agent_names_the_quota_and_can_still_restore() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let login = server.user("r", &["--quota", "2M"]);
    sandbox.write("small/file", "fits");
    sandbox.write("large/file", noise(1, 12 * MIB));
    server.coffer(&login, ["init"]).ok();
    server.coffer(&login, ["backup", "small"]).ok();
    server.coffer(&login, ["backup", "large"]).exits(1).says("quota of 2.0 MiB");
    server.assert_restores(&login, "small");
}

/// Makes two backups, lets junk take the rest of the room, and gets out of that with the real commands.
pub fn prune_at_the_limit(sandbox: &Sandbox, server: &Server, login: &Login) {
    server.coffer(login, ["init"]).ok();
    let back_up = |seed| {
        sandbox.write("changing/file", noise(seed, if seed < 103 { MIB } else { MIB / 2 }));
        server.coffer(login, ["backup", "changing"])
    };
    back_up(101).ok();
    back_up(102).ok();
    fill(&*login.store());
    server.assert_restores(login, "changing");
    back_up(103).exits(1).says("forget and prune");
    server.coffer(login, ["forget", "--keep-last", "1", "--prune"]).ok();
    server.command(["trash", "purge", &login.user]).ok();
    back_up(103).ok();
    // What has no table of contents goes only after a repair.
    for command in ["repair", "prune"] {
        server.coffer(login, [command]).ok();
    }
    server.coffer(login, ["check", "--read-data"]).ok();
    server.assert_restores(login, "changing");
}

#[test]
fn forget_and_prune_get_a_repository_off_its_quota() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    prune_at_the_limit(&sandbox, &server, &server.user("r", &["--quota", "5M"]));
}

#[test]
#[ignore = "needs root"]
fn forget_prune_and_purge_get_a_server_off_a_full_disk() {
    let sandbox = Sandbox::new();
    let _disk = SmallDisk::mount(&sandbox);
    let server = Server::start_with(&sandbox, "disk", &[], &[]);
    prune_at_the_limit(&sandbox, &server, &server.user("r", &[]));
}

/// A file system of 6 MiB at `disk`.
pub struct SmallDisk<'a>(&'a Sandbox);

impl<'a> SmallDisk<'a> {
    pub fn mount(sandbox: &'a Sandbox) -> Self {
        std::fs::create_dir(sandbox.path("disk")).unwrap();
        sandbox.program("mount").args(["-t", "tmpfs", "-o", "size=6m", "tmpfs", "disk"]).ok();
        Self(sandbox)
    }
}

impl Drop for SmallDisk<'_> {
    fn drop(&mut self) {
        self.0.program("umount").args(["--lazy", "disk"]).run();
    }
}

#[test]
#[ignore = "needs root"]
fn on_a_full_disk_the_directory_store_still_takes_what_a_prune_writes() {
    let sandbox = Sandbox::new();
    let _disk = SmallDisk::mount(&sandbox);
    let store = DirStore::new(sandbox.path("disk"));
    assert_upkeep_works(&store, &fill(&store));
    put(&store, Kind::Packs, 9, MIB / 2).unwrap();
}

#[test]
#[ignore = "needs root"]
fn on_a_full_disk_the_server_starts_and_takes_what_a_prune_writes() {
    let sandbox = Sandbox::new();
    let _disk = SmallDisk::mount(&sandbox);
    let mut server = Server::start_with(&sandbox, "disk", &[], &[]);
    let admin = server.user("r", &[]).store();
    let append = server.user("cron", &["--repository", "r", "--role", "append"]).store();
    let pack = fill(&*append);
    server.restart();
    assert!(full(put(&*append, Kind::Index, 9, 100_000)));
    server.command(["status", "-q"]).exits(1).says("disk is full");
    assert_upkeep_works(&*admin, &pack);
    server.command(["trash", "purge"]).ok();
    put(&*append, Kind::Packs, 9, MIB / 2).unwrap();
}
