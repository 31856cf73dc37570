//! Each kind of file that people type, as editors on any system save it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::harness::Sandbox;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{}\r\n", text.replace('\n', "\r\n")).encode_utf16().flat_map(unit).collect()
}

#[test]
fn every_saved_form_gives_the_same_backup() {
    let sandbox = Sandbox::new();
    sandbox.coffer(["init"]).env("COFFER_PASSWORD", "cafe\u{301} 1").ok();
    for name in ["dätä/keep", "dätä/drop.tmp", "dätä/é", "more"] {
        sandbox.write(name, "x");
    }
    let forms: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}\n").into(),
        |text| format!("\n{text}\n").replace('\n', "\r\n\r\n").into(),
        |text| utf16(text, u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
    ];
    for form in forms {
        sandbox.write_secret("password", form("caf\u{e9} 1"));
        sandbox.write("excludes", form("*.tmp\n# a comment\né"));
        sandbox.write("list", form("dätä\n# a comment\nmore"));
        let job = "[jobs.j]\nfiles_from = 'list'\nexclude_file = 'excludes'\nbefore = '''\ntrue\ntrue\n'''";
        sandbox.write("c.toml", form(&format!("repository = 'repo'\npassword_file = 'password'\n{job}")));
        let id = sandbox.bare(["--config", "c.toml", "run", "--json"]).ok().summary()["snapshot_id"].clone();
        let listing =
            sandbox.bare(["--config", "c.toml", "ls", "--json", id.as_str().unwrap()]).ok().json_lines();
        let files: Vec<_> =
            listing.iter().filter(|entry| entry["type"] == "file").map(|entry| &entry["name"]).collect();
        assert_eq!(files, ["keep", "more"]);
    }
}

#[test]
fn a_file_list_may_hold_any_bytes_and_come_through_a_pipe() {
    let sandbox = Sandbox::with_repository();
    for name in [&b"caf\xe9"[..], b"#draft#", b" spaced "] {
        sandbox.write(OsStr::from_bytes(name), "x");
    }
    let backup =
        sandbox.coffer(["backup", "--json", "--files-from", "-"]).stdin(b"caf\xe9\n#draft#\n spaced ").ok();
    assert_eq!(backup.summary()["files_new"], 3);

    let from =
        |list: &[u8]| sandbox.coffer(["backup", "-n", "-v", "--files-from"]).arg(sandbox.write("list", list));
    from(b" home\t\n").ok();
    from(b"home\n\nth\xe9").exits(1).says("list, line 3").says("code page");
    from(b"# nothing yet").exits(2).says("names no path");
}

#[test]
fn an_ambiguous_file_is_named_with_its_line() {
    let sandbox = Sandbox::new();
    for (content, cause) in
        [(&b"\none\ntwo\n"[..], "line 3"), (b"caf\xe9", "line 1: it is not UTF-8"), (b"a ", "space")]
    {
        sandbox.write_secret("secret.txt", content);
        sandbox.coffer(["init", "--password-file", "secret.txt"]).exits(2).says("secret.txt").says(cause);
    }
    assert!(!sandbox.path("repo").exists());
}
