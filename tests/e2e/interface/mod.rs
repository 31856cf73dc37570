//! What scripts depend on. The text files here list the names, one subject a line. A name may be added to
//! them, and never removed.

mod environment;
mod json;

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::{COFFER, COFFER_SERVER, Sandbox};

/// The names that each subject has.
type Names = BTreeMap<String, BTreeSet<String>>;

fn parse(list: &str) -> Names {
    let mut names = Names::new();
    for (subject, words) in list.lines().map(|line| line.split_once(": ").expect(line)) {
        names.entry(subject.to_owned()).or_default().extend(words.split(' ').map(str::to_owned));
    }
    names
}

/// What `names` has and `others` lacks, in the form of the files.
fn beyond(names: &Names, others: &Names) -> String {
    let line = |(subject, words): (&String, &BTreeSet<String>)| {
        let extra = words.iter().filter(|word| !others.get(subject).is_some_and(|all| all.contains(*word)));
        let extra: String = extra.map(|word| format!(" {word}")).collect();
        (!extra.is_empty()).then(|| format!("{subject}:{extra}\n"))
    };
    names.iter().filter_map(line).collect()
}

#[track_caller]
fn assert_pinned(file: &str, list: &str, found: &Names) {
    let (gone, new) = (beyond(&parse(list), found), beyond(found, &parse(list)));
    assert!(gone.is_empty(), "scripts may depend on these, which are gone:\n{gone}");
    assert!(new.is_empty(), "these are new; add them to tests/e2e/interface/{file}:\n{new}");
}

/// Reads the help of `command` and of all below it. Flags that it inherits are not listed again.
fn explore(sandbox: &Sandbox, program: &str, command: &str, inherited: &BTreeSet<String>, found: &mut Names) {
    let help = sandbox.program(program).args(command.split(' ').skip(1)).arg("--help").ok().stdout;
    let (mut section, mut own, mut shared, mut below) = ("", BTreeSet::new(), inherited.clone(), Vec::new());
    for line in help.lines() {
        match line.len() - line.trim_start().len() {
            0 if !line.is_empty() => section = line,
            2 if section == "Commands:" => below.extend(line.split_whitespace().next()),
            2 | 6 if line.trim_start().starts_with('-') => {
                // `-r, --repo <REPOSITORY>` becomes `-r,--repo=`.
                let usage = line.trim_start().split("  ").next().unwrap();
                let (names, value) = usage.split_once('<').map_or((usage, ""), |(names, _)| (names, "="));
                let flag = names.replace([' ', '.'], "") + value;
                own.extend((!inherited.contains(&flag)).then(|| flag.clone()));
                shared.insert(flag);
            }
            _ => {}
        }
    }
    below.retain(|name| *name != "help");
    found.insert(
        command.to_owned(),
        own.into_iter().chain(below.iter().map(|name| name.to_string())).collect(),
    );
    for name in below {
        explore(sandbox, program, &format!("{command} {name}"), &shared, found);
    }
}

#[test]
fn commands_and_flags_stay() {
    let (sandbox, mut found) = (Sandbox::new(), Names::new());
    explore(&sandbox, COFFER, "coffer", &BTreeSet::new(), &mut found);
    explore(&sandbox, COFFER_SERVER, "coffer-server", &BTreeSet::new(), &mut found);
    assert_pinned("flags.txt", include_str!("flags.txt"), &found);
}

#[test]
fn configuration_keys_stay() {
    let sandbox = Sandbox::new();
    let is_known = |subject: &str, key: &str| {
        let (program, table) = subject.split_once(' ').unwrap_or((subject, ""));
        // No key takes this value, so nothing is ever acted on.
        sandbox.write("keys.toml", format!("{table}\n{key} = [[[0]]]"));
        let run = match program {
            "coffer" => sandbox.bare(["config", "check"]),
            _ => sandbox.program(COFFER_SERVER).args(["--data", "server", "status"]),
        };
        !run.args(["--config", "keys.toml"]).exits(2).says(key).stderr.contains("unknown key")
    };
    for (subject, keys) in parse(include_str!("keys.txt")) {
        assert!(!is_known(&subject, "no_such_key"));
        keys.iter().for_each(|key| assert!(is_known(&subject, key), "{subject}: {key} is gone"));
    }
}
