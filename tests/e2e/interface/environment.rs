//! Environment variables and exit codes, each by its effect.

use rustix::process::Signal;

use super::{Names, assert_pinned};
use crate::fixture_server::Server;
use crate::harness::{COFFER_SERVER, PASSWORD, Sandbox, wait_until};
use crate::jobs::{configured, from_file};

#[test]
fn variables_that_are_read_stay() {
    let sandbox = configured("");
    sandbox.coffer(["key", "export", "--output", "key"]).ok();
    let snapshots = || sandbox.bare(["snapshots"]).env("COFFER_REPOSITORY", "repo");
    snapshots().env("COFFER_PASSWORD", PASSWORD).ok();
    snapshots().env("COFFER_PASSWORD_FILE", "password").ok();
    snapshots().env("COFFER_PASSWORD_COMMAND", "cat password").ok();
    snapshots().env("COFFER_KEY_FILE", "key").ok();
    snapshots().env("COFFER_CONFIG", "coffer.toml").ok();
    sandbox.coffer(["key", "add"]).env("COFFER_NEW_PASSWORD", "second").ok();
    snapshots().env("COFFER_PASSWORD", "second").ok();

    sandbox.write("xdg/coffer/config.toml", "key_file = '../../key'");
    snapshots().without("COFFER_CONFIG").env("XDG_CONFIG_HOME", sandbox.path("xdg")).ok();
    for (variable, run) in [
        ("COFFER_CACHE_DIR", sandbox.coffer(["backup", "data"])),
        ("XDG_CACHE_HOME", sandbox.coffer(["backup", "data"])),
        ("XDG_DATA_HOME", sandbox.program(COFFER_SERVER).args(["--config", "/dev/null", "user", "add", "a"])),
    ] {
        run.env(variable, sandbox.path(variable)).ok();
        assert!(sandbox.path(variable).is_dir(), "{variable}");
    }

    let server = Server::start(&sandbox);
    let login = server.user("web", &[]);
    sandbox.coffer(["init", "-r", &login.address]).env("COFFER_LOGIN", &login.password).ok();
}

#[test]
fn variables_that_hooks_get_stay() {
    let sandbox = configured(
        "[jobs.good]\npaths = 'data'\nbefore = 'env >before'\nafter = 'env >after'
         [jobs.bad]\npaths = 'absent'\non_failure = 'env >on_failure'",
    );
    from_file(&sandbox, ["run"]).without("COFFER_CONFIG").exits(1);
    let variables = |hook: &str| {
        let text = sandbox.read(hook);
        let names = text.lines().filter_map(|line| Some(line.split_once('=')?.0.to_owned()));
        (hook.to_owned(), names.filter(|name| name.starts_with("COFFER_")).collect())
    };
    assert_pinned(
        "hooks.txt",
        include_str!("hooks.txt"),
        &Names::from(["before", "after", "on_failure"].map(variables)),
    );
}

#[test]
fn the_agents_exit_codes_stay() {
    let sandbox = configured("[jobs.slow]\npaths = 'data'\nbefore = ': >began; sleep 600'");
    sandbox.coffer(["backup", "data"]).exits(0);
    sandbox.coffer(["dump", "latest", "absent"]).exits(1);
    sandbox.coffer(["backup", "--no-such-flag"]).exits(2);
    sandbox.coffer(["backup", "data", "--also", "absent"]).exits(3);
    sandbox.coffer(["snapshots", "-r", "absent"]).exits(10);
    sandbox.coffer(["snapshots"]).env("COFFER_PASSWORD", "wrong").exits(12);
    sandbox.coffer(["key", "export", "--write-only", "--output", "key"]).ok();
    sandbox.bare(["-r", "repo", "--key-file", "key", "ls", "latest"]).exits(13);

    let first = from_file(&sandbox, ["run"]).spawn();
    wait_until("the job has begun", || sandbox.path("began").exists());
    from_file(&sandbox, ["run"]).exits(11);
    first.signal(Signal::INT);
    first.exits(130);
}

#[test]
fn the_servers_exit_codes_stay() {
    let sandbox = Sandbox::new();
    for (args, code) in [(["add", "web"], 0), (["remove", "absent"], 1), (["add", "--no-such-flag"], 2)] {
        sandbox.program(COFFER_SERVER).args(["--data", "server", "user"]).args(args).exits(code);
    }
}
