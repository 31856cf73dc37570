//! A second copy: `backup --also`, several destinations in a job, and `copy`.

use std::fs;

use serde_json::Value;

use crate::fixture_server::Server;
use crate::fixture_tree::{assert_awkward_tree, awkward_tree, damage_largest_pack};
use crate::harness::{Run, Sandbox, assert_same_tree, noise};

/// The agent, on the repository `second`, which has a password of its own.
fn second<'a>(sandbox: &Sandbox, args: impl IntoIterator<Item = &'a str>) -> Run {
    sandbox.coffer(["-r", "second", "-p", "second.password"]).args(args)
}

fn two_repositories() -> Sandbox {
    let sandbox = Sandbox::with_repository();
    sandbox.write_secret("second.password", "another password");
    second(&sandbox, ["init", "--compression", "zstd"]).ok();
    sandbox
}

fn copy(sandbox: &Sandbox) -> Run {
    sandbox.coffer(["copy", "--json", "--to", "second", "--to-password-file", "second.password"])
}

fn counts(summary: &Value) -> [u64; 2] {
    ["snapshots_copied", "snapshots_present"].map(|key| summary[key].as_u64().unwrap())
}

#[test]
fn a_copy_under_other_keys_keeps_everything_and_shares_chunks_with_direct_backups() {
    let sandbox = two_repositories();
    awkward_tree(&sandbox, "data");
    sandbox.coffer(["backup", "data", "--tag", "a", "--host", "h", "--time", "2020-02-02"]).ok();
    sandbox.coffer(["hold", "latest"]).ok();
    sandbox.write("data/more", "more");
    sandbox.coffer(["backup", "data"]).ok();
    sandbox.coffer(["copy", "--to", "second"]).exits(12).says("--to-password-file");
    assert_eq!(counts(&copy(&sandbox).ok().summary()), [2, 0]);

    let copies = second(&sandbox, ["snapshots", "--json"]).ok().json();
    for (at, original) in sandbox.snapshots().iter().enumerate() {
        for key in ["time", "hostname", "username", "paths", "tags", "held", "files", "bytes"] {
            assert_eq!(copies[at][key], original[key], "{key}");
        }
    }
    assert_eq!(copies[0]["held"], true);
    second(&sandbox, ["check", "--read-data"]).ok();
    second(&sandbox, ["restore", "latest", "-t", "out"]).ok();
    assert_awkward_tree(&sandbox.path("data"), &sandbox.restored("out", "data"));

    let again = copy(&sandbox).ok().summary();
    assert_eq!((counts(&again), &again["bytes_stored"]), ([0, 2], &0.into()));
    sandbox.write_secret("first.password", crate::harness::PASSWORD);
    let back = second(&sandbox, ["copy", "--json", "--to", "repo", "--to-password-file", "first.password"]);
    assert_eq!(counts(&back.ok().summary()), [0, 2]);
    let direct = second(&sandbox, ["backup", "data", "--json"]).ok().summary();
    assert!(direct["bytes_stored"].as_u64().unwrap() < 100_000, "{direct}");
}

#[test]
fn a_copy_to_a_server_needs_only_a_write_only_key_and_still_guards_against_an_unmounted_disk() {
    let sandbox = Sandbox::with_repository();
    let server = Server::start(&sandbox);
    let (admin, append) =
        (server.user("far", &[]), server.user("job", &["--repository", "far", "--role", "append"]));
    server.coffer(&admin, ["init"]).ok();
    server.coffer(&admin, ["key", "export", "--write-only", "--output", "far.key"]).ok();
    sandbox.write_secret("far.login", &append.password);
    sandbox.write("data/file", "content");
    sandbox.coffer(["backup", "data"]).ok();
    for expected in [[1, 0], [0, 1]] {
        let flags = ["--to", &append.address, "--to-key-file", "far.key", "--to-login-file", "far.login"];
        assert_eq!(counts(&sandbox.coffer(["copy", "--json"]).args(flags).ok().summary()), expected);
    }
    server.coffer(&admin, ["restore", "latest", "-t", "out"]).ok();
    assert_same_tree(sandbox.path("data"), sandbox.restored("out", "data"));
    fs::remove_file(sandbox.path("data/file")).unwrap();
    server.coffer(&admin, ["backup", "data"]).exits(1).says("unmounted disk");
}

#[test]
fn a_damaged_snapshot_is_not_copied_and_the_others_are() {
    let sandbox = two_repositories();
    sandbox.write("large/file", noise(1, 2 << 20));
    sandbox.write("small/file", "content");
    sandbox.coffer(["backup", "large"]).ok();
    sandbox.coffer(["backup", "small"]).ok();
    damage_largest_pack(&sandbox.path("repo"));
    let outcome = copy(&sandbox).exits(3);
    assert_eq!(counts(&outcome.says("large/file").says("was not copied").summary()), [1, 0]);
    let copies = second(&sandbox, ["snapshots", "--json"]).ok().json();
    assert!(copies.as_array().unwrap().len() == 1 && copies[0]["bytes"] == 7);
}

#[test]
fn a_job_reads_once_for_all_its_destinations_and_copy_fills_in_what_one_missed() {
    let sandbox = two_repositories();
    let mut server = Server::start(&sandbox);
    let login = server.user("far", &[]);
    server.coffer(&login, ["init"]).ok();
    sandbox.write_secret("far.login", &login.password);
    sandbox.write_secret("far.password", crate::harness::PASSWORD);
    let config = format!(
        "[repositories.usb]\nrepository = 'second'\npassword_file = 'second.password'\n\
         [repositories.far]\nrepository = '{}'\nlogin_file = 'far.login'\npassword_file = 'far.password'\n\
         [jobs.all]\npaths = ['data']\nalso = ['far', 'usb']\n",
        login.address
    );
    sandbox.write("config.toml", config);
    let configured =
        |args: &[&str]| sandbox.coffer(["--config", "config.toml", "--json", "--retry-for", "0s"]).args(args);
    sandbox.write("data/file", noise(1, 3 << 20));
    assert_eq!(configured(&["run", "all"]).ok().summary()["bytes_read"], 3 << 20);

    server.kill();
    sandbox.write("data/more", "more");
    let summary = configured(&["run", "all"]).exits(3).says("cannot connect").summary();
    let failed: Vec<_> =
        summary["destinations"].as_array().unwrap().iter().map(|to| to["error"].is_string()).collect();
    assert_eq!(failed, [false, true, false]);

    server.restart();
    assert_eq!(counts(&configured(&["copy", "--to", "far"]).ok().summary()), [1, 1]);
    assert_eq!(counts(&configured(&["copy", "--to", "usb"]).ok().summary()), [0, 2]);
    for (run, target) in
        [(sandbox.coffer([]), "a"), (second(&sandbox, []), "b"), (server.coffer(&login, []), "c")]
    {
        run.args(["restore", "latest", "-t", target]).ok();
        assert_same_tree(sandbox.path("data"), sandbox.restored(target, "data"));
    }
}

#[test]
fn a_destination_that_fills_up_midway_does_not_stop_the_other() {
    let sandbox = Sandbox::with_repository();
    let server = Server::start(&sandbox);
    let login = server.user("far", &["--quota", "1M"]);
    server.coffer(&login, ["init"]).ok();
    let content = noise(1, 40 << 20);
    server.coffer(&login, ["backup", "--stdin", "--also", "repo"]).stdin(&content).exits(3).says("quota");
    assert!(sandbox.coffer(["dump", "latest", "/stdin"]).ok().bytes == content);
    assert_eq!(server.coffer(&login, ["snapshots", "--json"]).ok().json(), Value::Array(Vec::new()));
}

#[test]
fn copy_heals_a_snapshot_that_the_destination_has_and_cannot_restore() {
    let sandbox = crate::retention::unencrypted();
    let agent = |line: &'static str| crate::retention::plain(&sandbox, line.split(' '));
    sandbox.write("data/a", noise(1, 3 << 20));
    for line in ["backup data", "-r second init --no-encryption"] {
        agent(line).ok();
    }
    let lines = agent("copy --to second --json").ok().json_lines();
    assert_eq!(lines.iter().rfind(|line| line["message_type"] == "status").unwrap()["percent"], 100.0);
    crate::fixture_tree::damage_largest_pack(&sandbox.path("second"));
    agent("-r second repair").ok().says("copy --heal");
    agent("copy --to second --heal").ok().prints("1 already there").says("coffer check");
    agent("-r second check --read-data").ok().prints("checked 1 snapshot ");
}
