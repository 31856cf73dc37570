//! A first backup with no set-up, and the rule that no other repository is ever created silently.

use crate::harness::{PASSWORD, Run, Sandbox, assert_same_tree};

const DEFAULT: &str = "home/.local/share/coffer/repository";

fn unnamed<'a>(sandbox: &Sandbox, args: impl IntoIterator<Item = &'a str>) -> Run {
    sandbox.bare(args).env("COFFER_PASSWORD", PASSWORD)
}

#[test]
fn a_first_backup_creates_a_repository_and_says_where() {
    let sandbox = Sandbox::new();
    sandbox.write("data/a", "one");
    let first = unnamed(&sandbox, ["backup", "data"]).ok();
    first.says(sandbox.path(DEFAULT).to_str().unwrap()).says("lost password cannot be recovered");
    assert_eq!(unnamed(&sandbox, ["backup", "data"]).ok().stderr, "");
    unnamed(&sandbox, ["restore", "latest", "--target", "out"]).ok();
    assert_same_tree(sandbox.path("data"), sandbox.restored("out", "data"));
}

#[test]
fn a_backup_of_home_leaves_out_the_new_repository_and_the_cache() {
    let sandbox = Sandbox::new();
    sandbox.write("home/letter", "one");
    unnamed(&sandbox, ["backup", "home"]).env("XDG_DATA_HOME", sandbox.path("home/d")).ok();
    let listing = unnamed(&sandbox, ["ls", "latest", "-r", "home/d/coffer/repository"]).ok();
    assert!(!listing.prints("home/letter").stdout.contains("index"), "{}", listing.stdout);
}

#[test]
fn only_a_backup_that_can_work_creates_the_repository() {
    let sandbox = Sandbox::new();
    sandbox.write("data/a", "one");
    unnamed(&sandbox, ["snapshots"]).exits(10).says("coffer backup DIR");
    unnamed(&sandbox, ["backup", "dta"]).exits(1).says("dta");
    unnamed(&sandbox, ["backup"]).exits(2).says("nothing to back up");
    unnamed(&sandbox, ["backup", "data"]).env("COFFER_REPOSITORY", "").exits(2).says("empty");
    sandbox.bare(["backup", "data"]).exits(2).says("no terminal").says("COFFER_PASSWORD");
    sandbox.bare(["backup", "-n", "-v", "data"]).ok().prints("data/a");
    assert!(!sandbox.path("home/.local").exists());
}

#[test]
fn a_named_repository_that_is_missing_is_never_created() {
    let sandbox = Sandbox::new();
    sandbox.write("data/a", "one");
    sandbox.coffer(["backup", "data"]).exits(10).says("mounted");
    assert!(!sandbox.path("repo").exists());
    std::fs::create_dir(sandbox.path("repo")).unwrap();
    sandbox.coffer(["backup", "data"]).exits(10);
    assert_eq!(sandbox.path("repo").read_dir().unwrap().count(), 0);
}
