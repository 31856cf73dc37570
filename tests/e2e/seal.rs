//! `coffer seal` and `coffer open`.

use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;

use crate::harness::{Sandbox, files_under, noise, wait_until};

#[test]
fn files_and_pipes_come_back_with_each_codec() {
    let sandbox = Sandbox::new();
    let data = [noise(1, 200_000), vec![b'a'; 800_000]].concat();
    for (codec, most) in [("gzip", 220_000), ("zstd", 220_000), ("none", 1_010_000)] {
        let sealed = sandbox.coffer(["seal", "--compression", codec]).stdin(&data).ok().bytes;
        assert!(sealed.len() < most && !sealed.windows(16).any(|window| window == [b'a'; 16]), "{codec}");
        assert!(sandbox.coffer(["open"]).stdin(sealed).ok().bytes == data);
    }
    sandbox.write("file", "");
    sandbox.coffer(["seal", "file", "--output", "file"]).ok();
    sandbox.coffer(["open", "file", "--output", "back"]).ok();
    assert_eq!(sandbox.read("back"), "");
    assert!(!sandbox.path("repo").exists());
}

#[test]
fn armor_is_base64_that_survives_mail() {
    let sandbox = Sandbox::new();
    let data = noise(1, 1000);
    let text = sandbox.coffer(["seal", "--armor"]).stdin(&data).ok().stdout;
    let lines: Vec<_> = text.lines().collect();
    let ["-----BEGIN COFFER SEALED DATA-----", full @ .., last, "-----END COFFER SEALED DATA-----"] =
        &lines[..]
    else {
        panic!("{text}");
    };
    assert!(full.iter().all(|line| line.len() == 76) && last.len() <= 76);
    let binary = sandbox.program("base64").arg("-d").stdin(lines[1..lines.len() - 1].join("\n")).ok().bytes;
    let one_line = sandbox.coffer(["seal", "--armor", "--wrap", "0"]).stdin(&data).ok().stdout;
    assert_eq!(one_line.lines().count(), 3);
    let mailed = format!("\u{feff}Hello,\n\n{text}\nBye").replace('\n', "\r\n\r\n");
    for form in [binary, one_line.into(), mailed.into()] {
        assert_eq!(sandbox.coffer(["open"]).stdin(form).ok().bytes, data);
    }
}

#[test]
fn a_bad_stream_is_an_error_and_leaves_no_file() {
    let sandbox = Sandbox::new();
    let sealed = sandbox.coffer(["seal"]).stdin(noise(1, 300_000)).ok().bytes;
    let frame = |number: usize| &sealed[58 + number * 65_556..][..65_556];
    let reordered = [&sealed[..58], frame(1), frame(0), &sealed[58 + 2 * 65_556..]].concat();
    let mut altered = sealed.clone();
    altered[250_000] ^= 1;
    for (stream, cause) in [
        (&sealed[..sealed.len() - 1], "cut short"),
        (&sealed[..58 + 65_556], "cut short"),
        (&[][..], "cut short"),
        (&reordered[..], "reordered"),
        (&altered[..], "altered"),
        (&[&sealed[..], b"x"].concat(), "more bytes follow"),
        (b"plain text", "no line -----BEGIN"),
    ] {
        sandbox.coffer(["open", "--output", "out"]).stdin(stream).exits(1).says(cause);
    }
    sandbox.coffer(["open", "-o", "out"]).env("COFFER_PASSWORD", "other").stdin(&sealed).exits(12);
    sandbox.coffer(["seal", "home", "-o", "out"]).exits(1).says("home");
    assert!(files_under(sandbox.path("")).is_empty());

    sandbox.write("out", "precious");
    sandbox.coffer(["open", "-o", "out"]).stdin(altered).exits(1);
    assert_eq!(sandbox.read("out"), "precious");
}

#[test]
fn an_interrupted_open_leaves_no_plaintext() {
    let sandbox = Sandbox::new();
    let sealed = sandbox.coffer(["seal"]).stdin(noise(1, 300_000)).ok().bytes;
    let mut open =
        sandbox.coffer(["open", "-o", "out"]).with(|command| command.stdin(Stdio::piped())).spawn();
    let mut input = open.take_stdin();
    input.write_all(&sealed[..200_000]).unwrap();
    wait_until("it writes", || !files_under(sandbox.path("")).is_empty());
    open.signal(Signal::TERM);
    open.exits(130);
    assert!(files_under(sandbox.path("")).is_empty());
}
