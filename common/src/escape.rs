//! Makes users' text safe to show: no byte of it can move a terminal's cursor or forge a line.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A name, on one line and unambiguous: `\n`, `\t`, `\r` and `\\`, `\xNN` for other control bytes and
/// for bytes that are not UTF-8, and `\u{N}` for characters that reorder or break lines.
pub fn name(bytes: impl AsRef<[u8]>) -> String {
    escape(bytes.as_ref(), true)
}

/// A path, as [`name`] shows it.
pub fn path(path: impl AsRef<Path>) -> String {
    name(path.as_ref().as_os_str().as_bytes())
}

/// A sentence, on one line. Backslashes stay, so names in it that are already escaped do not change.
pub fn message(text: &str) -> String {
    escape(text.as_bytes(), false)
}

fn escape(bytes: &[u8], backslash: bool) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let _ = match c {
                '\\' if backslash => out.write_str("\\\\"),
                '\n' | '\t' | '\r' => write!(out, "{}", c.escape_default()),
                _ if c.is_ascii_control() => write!(out, "\\x{:02x}", u32::from(c)),
                '\u{80}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                    write!(out, "{}", c.escape_unicode())
                }
                _ => out.write_char(c),
            };
        }
        for byte in chunk.invalid() {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_and_stray_bytes_are_spelled_out() {
        assert_eq!(name(b"a\n\x1b[2J\xff\\\x7f"), r"a\n\x1b[2J\xff\\\x7f");
        assert_eq!(name("\u{9b}\u{202e}gpj.exe"), r"\u{9b}\u{202e}gpj.exe");
        assert_eq!(name("café 日本 'x'"), "café 日本 'x'");
    }

    #[test]
    fn a_message_leaves_escaped_names_alone() {
        let escaped = name(b"a\\\n\xff");
        assert_eq!(message(&escaped), escaped);
        assert_eq!(message("a\r\nb"), r"a\r\nb");
    }
}
