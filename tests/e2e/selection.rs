//! Which files a backup takes.

use std::fs;

use crate::harness::{Sandbox, files_under};

fn with_files(files: &[&str]) -> Sandbox {
    let sandbox = Sandbox::with_repository();
    files.iter().for_each(|name| drop(sandbox.write(format!("source/{name}"), name)));
    sandbox
}

/// The files that a backup with `args` saves below the source.
fn saved(sandbox: &Sandbox, args: &[&str]) -> String {
    sandbox.coffer(["backup"]).args(args).ok();
    sandbox.coffer(["restore", "latest", "--target", "out"]).ok();
    let files = files_under(sandbox.restored("out", "source"));
    fs::remove_dir_all(sandbox.path("out")).unwrap();
    files.iter().map(|path| path.to_str().unwrap()).collect::<Vec<_>>().join(" ")
}

#[test]
fn patterns_exclude_and_negations_bring_back() {
    let sandbox = with_files(&["A.TMP", "a.tmp", "keep.tmp", "sub/b", "sub/sub/b"]);
    let absolute = sandbox.path("source/sub/b");
    assert_eq!(
        saved(&sandbox, &["source", "-e", "*.tmp", "-e", "!keep.*", "-e", "sub/sub"]),
        "A.TMP keep.tmp sub/b"
    );
    assert_eq!(
        saved(&sandbox, &["source", "--iexclude", "*.tMp", "-e", absolute.to_str().unwrap(), "-e", "/sub"]),
        "sub/sub/b"
    );
}

#[test]
fn lists_mean_the_same_however_they_were_saved() {
    let sandbox = with_files(&["a", "b", "é"]);
    let utf16 = |text: &str| -> Vec<u8> {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    sandbox.write("excludes", utf16("é\r\n\r\n# b\r\na"));
    assert_eq!(saved(&sandbox, &["source", "--exclude-file", "excludes"]), "b");
    sandbox.write("list", "\u{feff}source/é\r\n\r\nsource/a");
    assert_eq!(saved(&sandbox, &["--files-from", "list"]), "a é");
}

#[test]
fn an_exclude_file_that_cannot_be_used_stops_the_backup() {
    let sandbox = with_files(&["secret"]);
    sandbox.coffer(["backup", "source", "--exclude-file", "absent"]).exits(2).says("absent");
    sandbox.write("latin", b"a\ncaf\xe9\n");
    sandbox.coffer(["backup", "source", "--exclude-file", "latin"]).exits(2).says("latin:2").says("UTF-8");
    assert_eq!(sandbox.snapshots().len(), 0);
}

#[test]
fn markers_and_sizes_exclude() {
    let sandbox =
        with_files(&["cache/data", "false/CACHEDIR.TAG", "false/data", "marked/.nobackup", "marked/data"]);
    sandbox.write("source/cache/CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
    sandbox.write("source/large", [0; 1537]);
    sandbox.write("source/limit", [0; 1536]);
    let args =
        ["source", "--exclude-caches", "--exclude-if-present", ".nobackup", "--exclude-larger-than", "1.5K"];
    assert_eq!(
        saved(&sandbox, &args),
        "cache/CACHEDIR.TAG false/CACHEDIR.TAG false/data limit marked/.nobackup"
    );
}

#[test]
fn ignore_files_apply_below_their_own_directory() {
    let sandbox = with_files(&["a/1.o", "a/top", "a/deep/2.o", "a/deep/3.o", "a/deep/top", "b/4.o"]);
    sandbox.write("source/a/.ignore", "*.o\r\n/top\r\n.ignore");
    sandbox.write("source/a/deep/.ignore", "!3.o");
    assert_eq!(saved(&sandbox, &["source", "--ignore-file", ".ignore"]), "a/deep/3.o a/deep/top b/4.o");
}

#[test]
fn a_dry_run_names_the_rule_that_dropped_each_file_and_stores_nothing() {
    let sandbox = with_files(&["kept", "dropped.log"]);
    sandbox.write("excludes", "# logs\n*.log\n");
    let before = files_under(sandbox.path("repo"));
    let outcome = sandbox.coffer(["backup", "source", "-n", "-v", "--exclude-file", "excludes"]).ok();
    let output = outcome.stdout + &outcome.stderr;
    assert!(output.contains("source/kept"), "{output}");
    assert!(
        output.lines().any(|line| line.contains("dropped.log") && line.contains("excludes:2 *.log")),
        "{output}"
    );
    assert_eq!(files_under(sandbox.path("repo")), before);
}

#[test]
fn as_path_records_a_mounted_snapshot_under_its_real_path() {
    let sandbox = with_files(&["file", "skipped"]);
    sandbox
        .coffer(["backup", "source", "--as-path", "/srv/no such/www", "-e", "/srv/no such/www/skipped"])
        .ok();
    assert_eq!(sandbox.snapshots()[0]["paths"][0], "/srv/no such/www");
    sandbox.coffer(["restore", "latest", "--target", "out"]).ok();
    assert_eq!(files_under(sandbox.path("out")), [std::path::PathBuf::from("srv/no such/www/file")]);
}

#[test]
#[ignore = "needs root, to mount a file system"]
fn mount_points_stop_one_file_system_and_delete() {
    let sandbox = with_files(&["file"]);
    let script = "set -e; mkdir source/mounted; mount -t tmpfs none source/mounted; echo data > source/mounted/file
        \"$0\" backup -x source; \"$0\" ls latest
        mkdir source/later; mount -t tmpfs none source/later; echo data > source/later/file
        \"$0\" restore \"latest:$PWD/source\" --target source --delete; cat source/mounted/file source/later/file";
    let outcome = sandbox.shell_with_own_mounts(script).ok();
    assert!(!outcome.prints("source/mounted").prints("data\ndata\n").stdout.contains("mounted/file"));
}
