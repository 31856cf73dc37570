//! What released versions wrote stays readable. `tests/stored/make.sh` shows what is in the examples. If one of
//! these tests fails, the program has to change, and never the example.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use serde_json::{Value, json};

use crate::fixture_server::Server;
use crate::harness::{Run, Sandbox, files_under};

const FORMAT_1: &[u8] = include_bytes!("../stored/format-1.tar");
const PASSWORD: &str = "caf\u{e9} on the corner";

fn examples() -> Sandbox {
    let sandbox = Sandbox::new();
    tar::Archive::new(FORMAT_1).unpack(sandbox.path("")).unwrap();
    sandbox
}

fn agent(sandbox: &Sandbox, repository: &str) -> Run {
    let run = sandbox.bare(["--no-cache", "-r", repository]);
    if repository == "unencrypted" { run } else { run.env("COFFER_PASSWORD", PASSWORD) }
}

fn five_mebibytes() -> Vec<u8> {
    b"01234".map(|digit| vec![digit; 1 << 20]).concat()
}

/// The value of `field` in each element of `list`.
fn column(list: Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

/// Checks every stored byte, and restores all that needs no privilege.
#[track_caller]
fn assert_whole(sandbox: &Sandbox, agent: impl Fn() -> Run) {
    agent().args(["check", "--read-data"]).ok();
    let snapshot = &agent().args(["snapshots", "--json", "--tag", "whole"]).ok().json()[0];
    let labels = ["time", "hostname", "paths", "partial"].map(|field| &snapshot[field]);
    assert_eq!(json!(labels), json!(["2024-02-03T04:05:06Z", "example", ["/example"], false]));

    let (place, out) = (format!("{}:/example", snapshot["id"].as_str().unwrap()), sandbox.path("out"));
    agent().args(["restore", &place, "--exclude", "privileged", "--target"]).arg(&out).ok();
    let hole = vec![0; 2 << 20];
    let files: [(&[u8], Vec<u8>); 7] = [
        (b"caf\xe9", "latin-1\n".into()),
        (b"chunks", five_mebibytes()),
        (b"folder/first", "linked\n".into()),
        (b"nothing", Vec::new()),
        (b"second", "linked\n".into()),
        (b"sparse", [&hole[..], b"middle", &hole[6..]].concat()),
        (b"text", "hello\n".into()),
    ];
    let found = files_under(&out);
    let found = found.iter().map(|name| (name.as_os_str().as_bytes(), fs::read(out.join(name)).unwrap()));
    assert!(found.eq(files));
    let stat = |name: &str| out.join(name).symlink_metadata().unwrap();
    assert_eq!((stat("text").mtime(), stat("text").mtime_nsec()), (1_700_000_000, 123_456_789));
    assert_eq!(stat("nothing").mtime(), -86_400);
    assert_eq!([stat("text").mode(), stat("folder").mode()], [0o100644, 0o40750]);
    assert_eq!(stat("second").ino(), stat("folder/first").ino());
    assert!(stat("sparse").blocks() < 4096 && stat("empty").is_dir() && stat("fifo").file_type().is_fifo());
    assert_eq!(out.join("symlink").read_link().unwrap(), Path::new("folder/first"));
    fs::remove_dir_all(out).unwrap();

    let id = snapshot["id"].as_str().unwrap();
    assert_privileged(&agent().args(["dump", id, "/example/privileged", "--archive", "tar"]).ok().bytes);
}

/// An archive shows devices, owners and attributes to any user, on any file system.
fn assert_privileged(archive: &[u8]) {
    let mut found = Vec::new();
    for entry in tar::Archive::new(archive).entries().unwrap() {
        let entry = entry.unwrap();
        let header = entry.header();
        found.push(match header.entry_type().as_byte() {
            b'5' => continue,
            b'0' => [header.mode().unwrap(), header.uid().unwrap() as u32, header.gid().unwrap() as u32],
            kind => [
                kind.into(),
                header.device_major().unwrap().unwrap(),
                header.device_minor().unwrap().unwrap(),
            ],
        });
    }
    assert_eq!(found, [[b'4'.into(), 7, 200], [b'3'.into(), 1, 3], [0o4755, 12345, 54321]]);
    let text = String::from_utf8_lossy(archive);
    assert!(text.contains("xattr.user.note=an attribute") && text.contains("user:4242:r--"));
}

#[test]
fn the_examples_are_never_written_again() {
    let hash = "517fa75db4e297151c7ddc8abca1004a1a92bbec37a5af54f7bbcb9cb408dd7d";
    assert_eq!(blake3::hash(FORMAT_1).to_string(), hash);
}

#[test]
fn repositories_of_format_1_open_whole_and_take_new_backups() {
    let sandbox = examples();
    for repository in ["gzip", "zstd", "unencrypted", "pruned"] {
        let agent = || agent(&sandbox, repository);
        assert_whole(&sandbox, agent);
        assert_eq!(
            column(agent().args(["snapshots", "--json"]).ok().json(), "tags"),
            json!([["note"], ["whole"]])
        );
        assert_eq!(agent().args(["dump", "latest", "note", "--tag", "note"]).ok().stdout, "note\n");
        // Chunks get the same ids, or the first backup after an upgrade would store everything again.
        let again = agent().args(["backup", "--json", "--stdin", "--compression", "none"]);
        assert!(again.stdin(five_mebibytes()).ok().summary()["bytes_stored"].as_u64().unwrap() < 10_000);
    }
}

#[test]
fn a_hold_and_a_prune_log_of_format_1_still_count() {
    let sandbox = examples();
    assert_eq!(files_under(sandbox.path("pruned/snapshots")).len(), 3, "two snapshots and a tombstone");
    let agent = || agent(&sandbox, "pruned");
    agent().args(["forget", "latest", "--tag", "note"]).exits(1).says("held");
    agent().args(["hold", "--release", "latest", "--tag", "note"]).ok();
    agent().args(["forget", "latest", "--tag", "note", "--prune", "--max-unused", "0%"]).ok();
    assert_whole(&sandbox, agent);
}

#[test]
fn exported_keys_of_format_1_keep_their_rights() {
    let sandbox = examples();
    let with = |key| sandbox.bare(["--no-cache", "-r", "gzip", "--key-file", key]);
    with("write-only.key").args(["backup", "--stdin"]).stdin("new").ok();
    with("write-only.key").args(["dump", "latest", "stdin"]).exits(13);
    assert_eq!(with("full.key").args(["dump", "latest", "stdin"]).ok().stdout, "new");
    assert_whole(&sandbox, || with("full.key"));
}

#[test]
fn sealed_files_of_format_1_open() {
    let sandbox = examples();
    for file in ["gzip.sealed", "zstd.armored"] {
        assert!(sandbox.bare(["open", file]).env("COFFER_PASSWORD", PASSWORD).ok().bytes == five_mebibytes());
    }
}

#[test]
fn a_servers_data_of_format_1_keeps_its_accounts_reports_quota_and_trash() {
    let sandbox = examples();
    let server = Server::configured(&sandbox, "keep_trash = '36500d'");
    let address = |user: &str| format!("http://{user}@127.0.0.1:{}/web", server.port);
    let agent_of =
        |user: &str| agent(&sandbox, &address(user)).args(["--login-file", &format!("logins/{user}")]);
    assert_whole(&sandbox, || agent_of("read"));

    let json = |args: &[&str]| server.command(args.iter().copied()).arg("--json").ok().json();
    assert_eq!(column(json(&["user", "list"]), "role"), json!(["admin", "append", "operator", "read"]));
    assert_eq!(column(json(&["reports"]), "outcome"), json!(["success", "success"]));
    assert_eq!(json(&["status"])["repositories"][0]["quota_bytes"], 1 << 30);
    server.command(["scrub"]).ok();

    let before_forget = sandbox.read("before-forget");
    server.command(["recover", "web", "--as-of", before_forget.trim(), "--into", "old"]).ok();
    let recovered = agent(&sandbox, "server/repos/old").args(["dump", "latest", "note", "--tag", "note"]);
    assert_eq!(recovered.ok().stdout, "note\n");

    for (user, code) in [("admin", 0), ("append", 0), ("read", 13), ("operator", 13)] {
        agent_of(user).args(["backup", "--stdin"]).stdin(user).exits(code);
    }
}
