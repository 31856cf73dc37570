//! Tables, JSON, progress lines, closed pipes, completions and manual pages.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::{Running, Sandbox, files_under, noise, wait_until};

#[test]
fn the_summary_counts_files_and_bytes_and_a_pipe_gets_no_progress() {
    let sandbox = Sandbox::with_repository();
    sandbox.write("data/same", "1");
    sandbox.write("data/changes", "22");
    let first = sandbox.coffer(["backup", "data"]).ok();
    assert_eq!((first.prints("2 new").stdout.lines().count(), &*first.stderr), (3, ""));
    first.prints(&sandbox.snapshots()[0]["id"].as_str().unwrap()[..8]);

    sandbox.write("data/changes", "333");
    sandbox.write("data/new", "4444");
    let summary = sandbox.coffer(["backup", "data", "--json"]).ok().summary();
    let fields =
        ["message_type", "files_new", "files_changed", "files_unchanged", "total_bytes", "snapshot_id"];
    let id = &sandbox.snapshots()[1]["id"];
    assert_eq!(json!(fields.map(|field| &summary[field])), json!(["summary", 1, 1, 1, 8, id]));
}

/// Waits for a status line that satisfies `wanted`.
fn status(run: &Running, wanted: impl Fn(&Value) -> bool) -> Value {
    let find =
        || run.so_far().stdout.lines().filter_map(|line| serde_json::from_str(line).ok()).find(&wanted);
    wait_until("a status line comes", || find().is_some());
    find().unwrap()
}

#[test]
fn json_progress_has_a_total_for_files_and_none_for_a_stream() {
    let sandbox = Sandbox::with_repository();
    let mut stream =
        sandbox.coffer(["backup", "--stdin", "--json"]).with(|c| c.stdin(Stdio::piped())).spawn();
    let mut input = stream.take_stdin();
    input.write_all(&noise(1, 8 << 20)).unwrap();
    let line = status(&stream, |line| line["bytes_done"].as_u64() > Some(0));
    assert!(line["total_bytes"].is_null() && line["percent"].is_null(), "{line}");
    assert!(line["bytes_per_second"].as_u64() > Some(0), "{line}");
    drop(input);
    stream.exits(0);

    let restore =
        sandbox.coffer(["restore", "latest", "-t", "out", "--json", "--limit-download", "100"]).spawn();
    let line = status(&restore, |line| !line["total_bytes"].is_null());
    assert_eq!(
        json!([line["operation"], line["total_files"], line["total_bytes"]]),
        json!(["restore", 1, 8 << 20])
    );

    sandbox.write("data/a", noise(2, 1 << 20));
    let backup = sandbox.coffer(["backup", "data", "--json", "--limit-upload", "10"]).spawn();
    let line = status(&backup, |line| !line["total_bytes"].is_null());
    assert_eq!(json!([line["total_files"], line["total_bytes"]]), json!([1, 1 << 20]));
}

#[test]
fn snapshots_are_listed_oldest_first_in_local_time_and_can_be_narrowed() {
    let sandbox = Sandbox::with_repository();
    for (time, host) in [("2026-03-02 14:00:00", "new"), ("2026-03-01", "old")] {
        let backup = sandbox.coffer(["backup", "--stdin", "--time", time, "--host", host, "--tag", "a,b"]);
        backup.stdin(host).env("TZ", "EET-2").ok();
    }
    let listed = sandbox.snapshots();
    assert_eq!(
        json!([listed[0]["time"], listed[1]["time"]]),
        json!(["2026-02-28T22:00:00Z", "2026-03-02T12:00:00Z"])
    );
    assert_eq!(json!([listed[0]["tags"], listed[0]["paths"]]), json!([["a", "b"], ["/stdin"]]));
    sandbox.coffer(["snapshots"]).env("TZ", "JST-9").ok().prints("2026-03-02 21:00:00  new");
    for narrowing in [["--host", "old"], ["--before", "2026-03-02"]] {
        assert_eq!(sandbox.coffer(["dump", "latest:/stdin"]).args(narrowing).ok().stdout, "old");
    }
    assert_eq!(sandbox.coffer(["snapshots", "--json", "--tag", "c"]).ok().json(), json!([]));
    sandbox.coffer(["ls", "latest", "--tag", "c"]).exits(1).says("no such snapshot");
    sandbox.coffer(["ls", "latest", "--before", "1/2/2026"]).exits(2).says("not a time");
}

#[test]
fn control_characters_are_escaped_and_other_bytes_survive_in_json() {
    let sandbox = Sandbox::with_repository();
    let name = OsStr::from_bytes(b"a\x1b[2J\n\xff\xc2\x9b");
    sandbox.write(Path::new("data").join(name), "x");
    let backup =
        sandbox.coffer(["backup", "-v", "data", "--as-path", "/d", "--host", "h\x1b", "--tag", "t\r"]).ok();
    let listing = sandbox.coffer(["ls", "latest:/d"]).ok();
    assert_eq!(listing.stdout, "/d/a\\x1b[2J\\n\\xff\\u{9b}\n");
    let in_json = sandbox.coffer(["ls", "latest:/d", "--json"]).ok();
    assert_eq!(in_json.json()["name_base64"], "YRtbMkoK/8Kb");
    let others =
        [&["ls", "-l", "latest"][..], &["snapshots"], &["dump", "latest", "/\x1b"], &["backup", "\x1b"]];
    for outcome in
        others.map(|args| sandbox.coffer(args.iter().copied()).run()).into_iter().chain([backup, in_json])
    {
        let text = outcome.stdout + &outcome.stderr;
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
    }
    assert_eq!(sandbox.coffer(["dump", "latest:/d"]).arg(name).ok().stdout, "x");
}

#[test]
fn a_closed_pipe_is_no_panic_and_a_full_disk_is_an_error() {
    let sandbox = Sandbox::with_repository();
    (0..200).for_each(|number| _ = sandbox.write(format!("data/{number:0100}"), "x"));
    let into = |args: &[&str], stdout: Stdio| {
        let output = sandbox.coffer(args.iter().copied()).into_command().stdout(stdout).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    for args in
        [&["backup", "-v", "--json", "data"][..], &["ls", "latest"], &["completions", "bash"], &["--help"]]
    {
        assert_eq!(into(args, closed()), (0, String::new()), "{args:?}");
    }
    let file = sandbox.path(format!("data/{:0100}", 0));
    for args in [&["snapshots", "--json"][..], &["ls", "latest"], &["dump", "latest", file.to_str().unwrap()]]
    {
        let (code, error) = into(args, std::fs::File::create("/dev/full").unwrap().into());
        assert!(code == 1 && error.to_lowercase().contains("output: no space left"), "{args:?}: {error}");
    }
}

#[test]
fn completions_and_manual_pages_know_the_flags() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish"] {
        sandbox.bare(["completions", shell]).ok().prints("exclude-caches").prints("write-only");
    }
    sandbox.bare(["man", "pages"]).ok();
    assert!(files_under(sandbox.path("pages")).contains(&"coffer-key-export.1".into()));
    assert!(sandbox.read("pages/coffer-backup.1").contains(r"exclude\-caches"));
}
