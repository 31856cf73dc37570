//! The repository and the cache beside other people's files: neither side harms or hides the other.

use std::fs;
use std::os::unix::fs::symlink;

use crate::fixture_server::Server;
use crate::harness::{Sandbox, files_under, noise};
use crate::jobs::configured;
use crate::retention::{backup, objects, plain, unencrypted};

#[test]
fn init_refuses_a_directory_that_holds_other_files() {
    let sandbox = Sandbox::new();
    sandbox.write("repo/photos/a", "mine");
    sandbox.coffer(["init"]).exits(2).says("photos is in the way");
    fs::rename(sandbox.path("repo/photos"), sandbox.path("repo/lost+found")).unwrap();
    sandbox.write("repo/keys/id_rsa", "mine");
    sandbox.coffer(["init"]).exits(2).says("id_rsa is in the way");
    fs::remove_file(sandbox.path("repo/keys/id_rsa")).unwrap();
    sandbox.coffer(["init"]).ok();
}

#[test]
fn a_spare_copy_of_the_config_hides_nothing() {
    let sandbox = unencrypted();
    for path in ["data/spare/keys/a", "data/mixed/packs/b", "data/mixed/letter"] {
        sandbox.write(path, "mine");
    }
    for directory in ["data/spare", "data/mixed"] {
        fs::copy(sandbox.path("repo/config"), sandbox.path(directory).join("config")).unwrap();
    }
    backup(&sandbox, &[]);
    plain(&sandbox, ["restore", "latest", "--target", "out"]).ok();
    assert_eq!(files_under(sandbox.restored("out", "data")), files_under(sandbox.path("data")));
}

#[test]
fn other_files_in_the_cache_directory_are_backed_up() {
    let sandbox = unencrypted();
    sandbox.write("data/cache/precious", "mine");
    for _ in 0..2 {
        backup(&sandbox, &["--cache-dir", "data/cache"]);
    }
    plain(&sandbox, ["restore", "latest", "--target", "out"]).ok();
    assert_eq!(files_under(sandbox.restored("out", "data")), [std::path::Path::new("cache/precious")]);
    fs::remove_dir_all(sandbox.path("data/cache")).unwrap();
    fs::create_dir(sandbox.path("data/cache")).unwrap();
    let place = format!("latest:{}", sandbox.path("data").display());
    plain(&sandbox, ["restore", &place, "--target", "data", "--cache-dir", "data/cache"])
        .ok()
        .says("cache is coffer's own directory");
}

#[test]
fn a_server_in_the_home_directory_does_not_get_its_own_repository() {
    let sandbox = Sandbox::new();
    let server = Server::start_with(&sandbox, "home/.local/share/coffer/server", &[], &[]);
    let login = server.user("me", &[]);
    sandbox.write("home/.local/share/coffer/server/repos/other/config", "another");
    server.coffer(&login, ["init"]).ok();
    server.coffer(&login, ["backup", "home"]).ok();
    let listed = server.coffer(&login, ["ls", "latest"]).ok().stdout;
    assert!(listed.contains("repos/other/config") && !listed.contains("repos/me"), "{listed}");
}

#[test]
fn restore_never_writes_or_deletes_in_its_own_repository() {
    let sandbox = unencrypted();
    sandbox.write("data/repo/config", "something else");
    backup(&sandbox, &[]);
    let (before, place) =
        (files_under(sandbox.path("repo")), format!("latest:{}", sandbox.path("data").display()));
    for target in ["repo", "repo/packs", "repo/new/deeper"] {
        plain(&sandbox, ["restore", &place, "--delete", "--target", target])
            .exits(2)
            .says("in the repository");
    }
    sandbox.write("outer/surplus", "");
    fs::rename(sandbox.path("repo"), sandbox.path("outer/repo")).unwrap();
    symlink("outer/repo", sandbox.path("repo")).unwrap();
    plain(&sandbox, ["restore", &place, "--delete", "--target", "outer"]).exits(3).says("is the repository");
    assert_eq!(files_under(sandbox.path("outer/repo")), before);
    plain(&sandbox, ["check"]).ok();
}

#[test]
fn a_second_name_for_a_repository_is_no_second_copy() {
    let sandbox = unencrypted();
    sandbox.write("data/a", "one");
    symlink("repo", sandbox.path("link")).unwrap();
    backup(&sandbox, &["--also", "link"]);
    assert_eq!(objects(&sandbox, "snapshots").len(), 1);
    plain(&sandbox, ["copy", "--to", "link"]).exits(2).says("name another");
}

#[test]
#[ignore = "needs root and unshare"]
fn a_disk_that_is_taken_away_during_a_backup_fails_it() {
    let sandbox = Sandbox::new();
    sandbox.write("data", noise(1, 1 << 20));
    let script = "mkdir repo && mount -t tmpfs none repo && $0 init && mkfifo pipe || exit 99
         $0 backup --stdin <pipe &
         (cat data; until ls repo/leases/*; do sleep 0.1; done; umount repo && exit; umount --lazy repo) >pipe
         wait $!";
    sandbox.shell_with_own_mounts(script).exits(1).says("busy").says("unmounted");
    assert_eq!(sandbox.path("repo").read_dir().unwrap().count(), 0);
}

#[test]
fn a_repository_behind_a_server_on_this_machine_is_neither_saved_nor_deleted() {
    let sandbox = Sandbox::new();
    sandbox.write("srv/page", "one");
    let server = Server::start_with(&sandbox, "srv/anywhere", &[], &[]);
    let login = server.user("me", &[]);
    for command in [&["init"][..], &["backup", "srv", "-e", "anywhere"], &["backup", "srv"]] {
        server.coffer(&login, command.iter().copied()).ok();
    }
    assert!(!server.coffer(&login, ["ls", "latest"]).ok().stdout.contains("repos/me"));
    server.coffer(&login, ["backup", "srv", "-n", "-v"]).ok().prints("repos/me (coffer's repository");
    let first = server.coffer(&login, ["snapshots", "--json"]).ok().json()[0]["id"].clone();
    let place = format!("{}:{}", first.as_str().unwrap(), sandbox.path("srv").display());
    server.coffer(&login, ["restore", &place, "--delete", "-t", "srv/anywhere/repos/me"]).exits(2);
    server.coffer(&login, ["restore", &place, "--delete", "-t", "srv"]).ok();
    sandbox.coffer(["-r", "srv/anywhere/repos/me", "check"]).ok().prints("2 snapshots");
}

#[test]
#[ignore = "needs root and unshare"]
fn a_job_can_mount_its_disk_apply_its_policy_and_unmount_it() {
    let hooks = "before = 'mount --bind repo usb'\nafter = 'umount usb'";
    let sandbox =
        configured(&format!("[jobs.usb]\npaths = 'data'\nrepository = 'usb'\nkeep.last = 1\n{hooks}"));
    let script = "mkdir usb; unset COFFER_REPOSITORY; export COFFER_CONFIG=coffer.toml; $0 run && $0 run";
    sandbox.shell_with_own_mounts(script).ok();
    assert_eq!(sandbox.snapshots().len(), 1);
}
