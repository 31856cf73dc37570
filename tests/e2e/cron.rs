//! Debian's cron runs the shipped examples against a real server.

use rustix::process::Signal;

use crate::fixture_server::Server;
use crate::harness::{COFFER, PASSWORD, Sandbox, assert_same_tree, noise, wait_until};

/// Cron gets a mount namespace in which the sandbox stands in for the machine's own places.
const START: &str = r#"set -e
mkdir -p bin run spool/crontabs
cp "$0" bin/coffer
cp -L /etc/ld.so.cache etc/
mount --bind bin /usr/local/bin
mount --bind spool /var/spool/cron
mount --bind srv /srv
mount --bind run /run
mount --bind etc /etc
exec cron -f"#;

#[test]
#[ignore = "needs root and cron"]
fn cron_backs_up_with_a_write_only_key_and_another_home_restores() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let admin = server.user("admin", &["--repository", "web1"]);
    let machine = server.user("web1", &["--role", "append"]);
    server.coffer(&admin, ["init"]).ok();

    let config = include_str!("../../config/examples/config.toml");
    let config = config.replace("https://web1@backup.example.org:8730/web1", &machine.address);
    assert!(config.contains(&machine.address));
    sandbox.write("etc/coffer/config.toml", config);
    sandbox.write_secret("etc/coffer/login", &machine.password);
    server.coffer(&admin, ["key", "export", "--write-only", "--output", "etc/coffer/write-only.key"]).ok();
    let crontab = include_str!("../../config/examples/crontab").trim_end().replace("17 2 * * *", "@reboot");
    sandbox.write_secret(
        "etc/cron.d/coffer",
        format!("{crontab} > /srv/output 2>&1; echo exit $? >> /srv/output\n"),
    );
    sandbox.write("etc/passwd", format!("root:x:0:0::{}:/bin/sh\n", sandbox.path("home").display()));
    sandbox.write("etc/group", "root:x:0:\n");
    sandbox.write(
        "etc/pam.d/cron",
        ["auth", "account", "session"].map(|kind| format!("{kind} required pam_permit.so\n")).concat(),
    );
    sandbox.write("srv/www/shop/logo.png", noise(1, 300_000));
    let excluded = sandbox.write("srv/www/upload.tmp", "half");
    sandbox.write("srv/output", "");

    let mut cron = sandbox.program("unshare").args(["--mount", "sh", "-c", START, COFFER]).spawn();
    wait_until("cron has run the jobs", || cron.has_ended() || sandbox.read("srv/output").contains("exit"));
    assert_eq!(sandbox.read("srv/output"), "exit 0\n", "{}", cron.so_far().stderr);
    cron.signal(Signal::TERM);
    server.command(["status"]).ok().prints("www").prints("etc");

    let elsewhere = Sandbox::new();
    let restore =
        elsewhere.bare(["-r", &machine.address, "restore", "latest:/srv/www", "--job", "www", "-t", "www"]);
    restore.env("COFFER_LOGIN", &machine.password).env("COFFER_PASSWORD", PASSWORD).ok();
    std::fs::remove_file(excluded).unwrap();
    assert_same_tree(sandbox.path("srv/www"), elsewhere.path("www"));
}
